"""The names, parameters and flags that users' programs can rest on.

At a release, add what `python -m tests.helpers.surface` prints to `tests/released.txt`. No line is ever removed.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import re

from cifair_cli._main import main

PACKAGES = ("cifair_reg", "graphs", "datamodules", "lightning_modules", "cifair_cli")


def parameters(name, function):
    for place, one in enumerate(one for one in inspect.signature(function).parameters.values() if one.name != "self"):
        if one.kind in (one.VAR_KEYWORD, one.VAR_POSITIONAL):
            continue
        yield f"{name}({one.name})"
        if one.kind == one.POSITIONAL_OR_KEYWORD:
            yield f"{name}({one.name}) at {place}"
        if one.default is not one.empty:
            yield f"{name}({one.name}={one.default!r})"


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.partition(".")[0] in PACKAGES]
    yield f"{name} is a {next(base for base in kind.__mro__ if base not in ours).__name__}"
    found = {member for base in ours for member in vars(base)}
    if "__init__" in found:
        yield from parameters(name, kind.__init__)
    found |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for base in ours:
        for assigned in re.findall(r"(?m)^ +((?:self\.\w+(?:, )?)+)(?::.*)? = ", inspect.getsource(base)):
            found |= set(re.findall(r"self\.(\w+)", assigned))
    for member in sorted(member for member in found if not member.startswith("_")):
        yield f"{name}.{member}"
        if inspect.isfunction(value := getattr(kind, member, None)) or inspect.ismethod(value):
            yield from parameters(f"{name}.{member}", value)


def surface():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, name = getattr(package, name), f"{package.__name__}.{name}"
            yield name
            yield from (members if inspect.isclass(value) else parameters)(name, value)
    for command in ("", "fit", "repair", "predict", "audit", "export"):
        with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
            main([*command.split(), "--help"])
        for flag, choices in re.findall(r"(?m)^  (--[a-z-]+)(?: \{(.*?)\})?", text.getvalue()):
            for choice in choices.split(","):
                yield " ".join(f"cifair {command} {flag} {choice}".split())


if __name__ == "__main__":
    print("\n".join(surface()))
