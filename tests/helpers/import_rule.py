"""An import-linter contract that `pyproject.toml` uses. Its own `protected` type would need a copy for each folder."""

from importlinter import Contract, ContractCheck, output


class ThroughInit(Contract):
    """A file with an underscore is imported only from within its own folder. Others go through `__init__`."""

    def check(self, graph, verbose):
        broken = [
            f"{importer} -> {module}"
            for module in graph.modules
            for folder, _, file in [module.rpartition(".")]
            if folder and file.startswith("_")
            for importer in graph.find_modules_that_directly_import(module)
            if not f"{importer}.".startswith(f"{folder}.")
        ]
        return ContractCheck(kept=not broken, metadata={"imports": sorted(broken)})

    def render_broken_contract(self, check):
        for line in check.metadata["imports"]:
            output.print_error(line, bold=False)
