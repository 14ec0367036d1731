"""What the site has beyond this folder: the README as its first page, linked source files, the notices and the API."""

import ast
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from cifair_reg.diagnostics import SECTIONS

ROOT = Path(__file__).parents[1]
PACKAGES = ("cifair_reg", "graphs", "datamodules", "lightning_modules", "cifair_cli")
_FIELD = re.compile(r"\{(\w+)[^{}]*\}")
_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")


def _reference(package: str) -> str:
    module = ast.parse((ROOT / package / "__init__.py").read_text(encoding="utf-8"))
    assignments = (node for node in module.body if isinstance(node, ast.Assign))
    (names,) = (node.value for node in assignments if ast.unparse(node.targets[0]) == "__all__")
    entries = (f"::: {package}.{name}" for name in sorted(ast.literal_eval(names), key=str.casefold))
    extra = ["::: cifair_reg.huggingface.FairTrainer"] if package == "cifair_reg" else []
    return "\n\n".join([f"# {package}", (ast.get_docstring(module) or "").partition("\n")[0], *entries, *extra])


def _notices() -> str:
    """The catalogue as tables, with each field's name in italics."""
    parts = []
    for title, (_, templates) in SECTIONS.items():
        texts = {code: " ".join(text.split()).replace("_", r"\_") for code, text in templates.items()}
        lines = (f"| `{code}` | {_in_italics(text)} |" for code, text in sorted(texts.items()))
        parts += [
            f"## {title}",
            "\n".join(["| Code | Words |", "| --- | --- |", *lines]),
        ]
    return "\n\n".join(parts)


def _in_italics(template: str) -> str:
    in_code = re.sub(r"`[^`]*`", lambda match: _FIELD.sub("...", match[0]).replace("\\", ""), template)
    return _FIELD.sub(r" *\1*", in_code)


def on_files(files: Files, config: Any) -> Files:
    pages = {f"api/{package}.md": _reference(package) for package in PACKAGES}
    pages["index.md"] = re.sub(r'(?<=[("])docs/', "", (ROOT / "README.md").read_text(encoding="utf-8"))
    pages["index.md"] = pages["index.md"].replace("](LICENSE)", "](../LICENSE)")
    texts = [pages["index.md"], *(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))]
    for name in {name for text in texts for name in _OUTSIDE.findall(text)}:
        pages[f"{name}.txt"] = (ROOT / name).read_text(encoding="utf-8")
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    markdown = markdown.replace("<!-- catalogue -->", _notices())
    return markdown if "/" in page.file.src_uri else _OUTSIDE.sub(r"](\1.txt)", markdown)
