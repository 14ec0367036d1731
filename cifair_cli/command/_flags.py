"""A message about Python arguments, reworded for the command line.

All packages write an option as Python between backticks. `missing='drop'` becomes --missing drop,
`Knowledge(exogenous=['a', 'b'])` --exogenous a,b, and `max_gap`, `drop=` or `FileFormat(sheet=...)` the bare flag.
"""

from __future__ import annotations

import ast
import re
import shlex

from ._options import flags

_RENAMED = {
    "bins": "bin",
    "clusters": "cluster",
    "ids": "id",
    "tiers": "tier",
    "required": "require",
    "forbidden": "forbid",
}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_OPTION = re.compile(rf"""`(\w+(?:[=(](?:{_QUOTED}|[^`'"])*)?)`""")


def in_flags(message: str) -> str:
    return _OPTION.sub(lambda match: _flag(match[1]) or match[0], message)


def _flag(python: str) -> str | None:
    """The flag for an option that is written as Python, or None if the command has no such option."""
    python = re.sub(r"^(?:Knowledge|FileFormat)\((.*)\)$", r"\1", python, flags=re.DOTALL)
    name, _, value = python.partition("=")
    flag = "--" + _RENAMED.get(name, name).replace("_", "-")
    if flag not in flags():
        return None
    if value in ("", "...", "True"):
        return flag
    try:
        text = _text(ast.parse(value, mode="eval").body)
    except (SyntaxError, ValueError):
        return None
    return f"{flag} {text}" if text[:1].isalnum() and shlex.quote(text) == text else f"{flag} {_in_quotes(text)}"


def _text(value: ast.expr) -> str:
    if isinstance(value, ast.List):
        return ",".join(f'"{text}"' if "," in text else text for text in map(_text, value.elts))
    if isinstance(value, ast.Dict) and value.keys and value.keys[0]:
        return f"{_text(value.keys[0])}={_text(value.values[0])}"
    return value.id if isinstance(value, ast.Name) else str(ast.literal_eval(value))


def _in_quotes(text: str) -> str:
    """The text in quotes, even where a shell needs none: a bare comma would be lost in a sentence."""
    return f"'{text}'" if shlex.quote(text) == text else shlex.quote(text)
