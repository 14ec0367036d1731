"""The flags: declaring them, parsing them, and naming them in messages.

Every option is also a key of the YAML file that --config reads.
"""

from __future__ import annotations

import argparse
import ast
import functools
import re
import shlex
import sys
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, DefaultHelpFormatter

_TASKS = ["classification", "multilabel", "regression"]
_EQUAL = ["selection", "opportunity", "odds"]
_MISSING = ["error", "drop", "group", "keep"]
_DATA = "a table file (CSV, xlsx, Parquet and more), or loans, synthetic, adult, german or oulad"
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


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(f"{message.strip().rstrip('.')}. See `{self.prog} --help`.")


class _Help(DefaultHelpFormatter):
    def _get_help_string(self, action: Any) -> str:
        return action.help or ""  # the texts below give the defaults in words


class _Repeatable(argparse.Action):
    """Collects the uses of a flag. Together they replace a config file's value, which need not be a list."""

    uses: tuple[Any, ...] = ()

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        self.uses = (*self.uses, values)
        setattr(namespace, self.dest, list(self.uses))


def _command(name: str, description: str) -> _Parser:
    return _Parser(prog=f"cifair {name}".strip(), description=description, formatter_class=_Help, print_config=None)


def _add_columns(parser: ArgumentParser) -> None:
    # Names have no type, so that a column called 1 or no stays text.
    add = parser.add_argument_group("columns").add_argument
    add("--sensitive", action=_Repeatable, metavar="COL,COL", help="columns whose combinations are the groups")
    add(
        "--admissible",
        action=_Repeatable,
        metavar="COL,COL",
        help="columns that you accept as fair reasons for a difference; repeatable",
    )
    add("--pooled", action="store_true", help="one like-for-like gap over all admissible values, not one for each")
    add(
        "--cluster",
        action=_Repeatable,
        metavar="NAME=COL,COL",
        help="columns that the graph treats as one node; repeatable",
    )
    add("--drop", action=_Repeatable, metavar="COL,COL", help="columns to leave out")
    add("--id", action=_Repeatable, metavar="COL,COL", help="columns to leave out, but carry into predictions")
    add("--split-by", metavar="COL", help="a person's id: their rows stay in one split, and count once")
    add("--bin", action=_Repeatable, metavar="COL=EDGE,EDGE", help="make a numeric column discrete; repeatable")
    add("--categorical", action=_Repeatable, metavar="COL,COL", help="columns whose numbers are codes")
    add("--weight", metavar="COL", help="sample weights, as surveys have")
    add(
        "--missing",
        choices=_MISSING,
        help="what to do with a row that lacks a sensitive value; keep puts it in no group (default: error)",
    )
    add(
        "--positive",
        action=_Repeatable,
        metavar="CLASS",
        help="the class that is predicted, or the decision that counts as selected; repeatable",
    )

    add = parser.add_argument_group("the causal graph").add_argument
    add(
        "--exogenous",
        action=_Repeatable,
        metavar="COL,COL",
        help="assume that no other column causes these, as is usual for sex or race",
    )
    add(
        "--admissible-first",
        action="store_true",
        help="assume that no other column influences the --admissible columns",
    )
    add(
        "--tier",
        action=_Repeatable,
        metavar="COL,COL",
        help="columns in causal order: repeat it, with the earliest columns first",
    )
    add(
        "--require",
        action=_Repeatable,
        metavar="CAUSE,EFFECT",
        help="assume that CAUSE directly causes EFFECT; repeatable",
    )
    add("--forbid", action=_Repeatable, metavar="CAUSE,EFFECT", help="assume that it does not; repeatable")
    add("--graph", metavar="FILE", help="a known graph: a graph.json, or lines of `a -> b` and `a -- b`")
    add("--test", metavar="NAME", help="linear (default), nonlinear, fisherz, chisq, gsq or kci")
    add("--alpha", type=float, metavar="P", help="the level of the independence tests (default: 0.01)")
    add("--whole-clusters", action="store_true", help="direct edges by tests of whole clusters only")
    add("--max-tests", type=int, metavar="N", help="the most independence tests to run (default: 1000000)")
    add("--max-sets", type=int, metavar="N", help="the most adjustment sets to allow (default: 256)")
    add("--clip", type=float, metavar="X", help="cap weights at X times their group's mean")


def _add_file_format(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    add("--separator", metavar="CHAR", help="one character, or tab")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--date-order", choices=["dmy", "mdy"], help="for dates like 01/02/2024")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--columns", metavar="NAME,NAME", help="for a file without a header")
    add("--na-values", action=_Repeatable, metavar="V,V", help="values that mean unknown, such as -999")


def _add_run(parser: ArgumentParser, default_gap: str = " (default: 0.1)") -> None:
    add = parser.add_argument_group("the budget and the cut-off").add_argument
    add(
        "--max-gap",
        type=float,
        metavar="GAP",
        help=f"the budget: the largest gap in selection rates, where 0.05 is 5 points{default_gap}",
    )
    add(
        "--min-ratio",
        type=float,
        metavar="R",
        help="or the least ratio of the lowest selection rate to the highest, such as 0.8",
    )
    add(
        "--max-mean-gap",
        type=float,
        metavar="SHARE",
        help="or, for amounts such as pay, the largest gap in means, where 0.05 is five percent",
    )
    add("--threshold", type=float, metavar="T", help="the cut-off: select scores of T or better")
    add(
        "--top",
        type=float,
        metavar="SHARE",
        help="or select this share of all rows, such as 0.2 (default, for the report: 0.5)",
    )
    add("--favourable", choices=["high", "low"], help="which end of the scores people want (default: high)")
    add(
        "--reference",
        action=_Repeatable,
        metavar="COL=VALUE",
        help="the group that no other may fall short of; one for each sensitive column",
    )
    add("--only-at-cut-off", action="store_true", help="--max-gap holds at the cut-off alone, not at every threshold")
    add(
        "--equal",
        choices=_EQUAL,
        help="equalise selection rates (default), true positive rates, or those and false positive rates",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="fixes every random choice (default: 0)")
    parser.add_argument("--out", metavar="DIR", help="the folder to write (default: a new one under runs/)")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in that folder")
    parser.add_argument("--config", action="config", metavar="FILE", help="a YAML file of these options")


def _add_splits(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the model and its rows").add_argument
    add("--hide-sensitive", action="store_true", help="do not let the model read the sensitive columns")
    add("--read", action=_Repeatable, metavar="COL,COL", help="the only columns that it may read, beside any scores")
    add("--prove", action="store_true", help="aim far enough inside the budget that the test rows should show 'met'")
    add("--val-fraction", type=float, metavar="SHARE", help="(default: 0.1)")
    add("--test-fraction", type=float, metavar="SHARE", help="(default: 0.2)")


def _add_scores(parser: ArgumentParser, use_of_target: str) -> None:
    add = parser.add_argument
    add("data", nargs="?", default=argparse.SUPPRESS, metavar="DATA", help="a table file of features and scores")
    add(
        "--prediction",
        action=_Repeatable,
        metavar="COL",
        help="the column of scores; several only if one model has several outputs",
    )
    add("--target", action=_Repeatable, metavar="COL", help=f"the true outcome, if the file has it, {use_of_target}")


def _fit_parser() -> _Parser:
    parser = _command("fit", "Train the most accurate model that keeps a budget.")
    add = parser.add_argument
    add("data", nargs="?", default=argparse.SUPPRESS, metavar="DATA", help=f"{_DATA} (default: synthetic)")
    add("--target", action=_Repeatable, metavar="COL", help="the column to predict; or several")
    add("--task", choices=_TASKS, help="by default judged from the target")
    add("--penalty-weight", type=float, metavar="L", help="train with this weight in place of a budget")
    add("--preset", choices=["paper"], help="the published method, with its 1,000 epochs")
    _add_run(parser)
    _add_columns(parser)
    _add_splits(parser)
    add = parser.add_argument_group("training").add_argument
    add("--batch-size", type=int, metavar="N", help="rows a step, over all devices (default: 1024 or more)")
    add("--balanced", action="store_true", help="draw small groups more often")
    add(
        "--trainer", type=dict[str, Any], metavar="JSON", help="any Lightning Trainer option, as in --trainer.devices 4"
    )
    _add_file_format(parser)
    return parser


def _repair_parser() -> _Parser:
    parser = _command("repair", "Bring another model's scores within a budget. It must not have trained on these rows.")
    _add_scores(parser, "to keep the repair accurate")
    add = parser.add_argument
    add("--task", choices=_TASKS, help="by default judged from the target")
    add(
        "--method",
        choices=["auto", "maps", "network"],
        help="a monotone map for each group, or a correcting network (default: the most accurate)",
    )
    add("--level-up", action="store_true", help="nobody's score or decision gets worse")
    _add_run(parser)
    _add_columns(parser)
    _add_splits(parser)
    _add_file_format(parser)
    return parser


def _audit_parser() -> _Parser:
    parser = _command("audit", "Measure the scores of any model. Exits with 1 if the budget is not met.")
    _add_scores(parser, "for accuracy and error rates")
    add = parser.add_argument
    add("--compare", action=_Repeatable, metavar="COL,COL", help="other models' scores, to compare on the same rows")
    add("--like", metavar="RUN", help="use the options and graph of an earlier run, and report the change since then")
    add("--separately", action="store_true", help="also a verdict for each sensitive column, wherever it is on record")
    add("--strict", action="store_true", help="also exit with 1 if the verdict is undecided")
    _add_run(parser, default_gap="")
    _add_columns(parser)
    _add_file_format(parser)
    return parser


def _predict_parser() -> _Parser:
    parser = _command("predict", "Write a run's predictions for a table, one line a row.")
    parser.add_argument("run", metavar="RUN", help="a folder that fit or repair wrote")
    parser.add_argument("data", metavar="DATA", help=_DATA)
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV to write")
    parser.add_argument(
        "--id", action=_Repeatable, metavar="COL,COL", help="columns to carry over (default: those of fit)"
    )
    _add_file_format(parser)
    return parser


def _export_parser() -> _Parser:
    parser = _command("export", "Write a folder that predicts with torch and pandas alone.")
    parser.add_argument("run", metavar="RUN", help="a folder that fit or repair wrote")
    parser.add_argument("--out", required=True, metavar="DIR", help="the new folder")
    return parser


_PARSERS = {
    "fit": _fit_parser,
    "repair": _repair_parser,
    "predict": _predict_parser,
    "audit": _audit_parser,
    "export": _export_parser,
}


@functools.cache
def _flags() -> frozenset[str]:
    """Returns the flags of all commands, as their help lists them."""
    return frozenset(re.findall(r"(?m)^  (--[a-z-]+)", "".join(make().format_help() for make in _PARSERS.values())))


def _with_negatives_attached(arguments: list[str]) -> list[str]:
    """Joins a value such as -999,-1 to its flag with "=", since argparse would take it for another flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch("--[a-z-]+", joined[-1]) and re.match(r"-\.?\d", argument):
            argument = f"{joined.pop()}={argument}"
        joined.append(argument)
    return joined


def parse(arguments: list[str] | None) -> tuple[str, dict[str, Any]]:
    """Returns the command's name, and the options that have a value."""
    parser = _command("", "Train and audit models that are fair under intervention, without knowing the full graph.")
    try:
        parser.add_argument("--version", action="version", version=version("cifair-reg"), help="show the version")
    except PackageNotFoundError:
        parser.epilog = "Running from a checkout that is not installed."
    commands = parser.add_subcommands()
    for name, make in _PARSERS.items():
        command = make()
        commands.add_subcommand(name, command, help=command.description)
    parsed = parser.parse_args(_with_negatives_attached(sys.argv[1:] if arguments is None else arguments))
    options = parsed[parsed.subcommand].as_dict()
    options.pop("config", None)
    return parsed.subcommand, {key: value for key, value in options.items() if value is not None and value is not False}


def in_flags(message: str) -> str:
    """Rewords a message about Python arguments for the command line.

    All packages write an option as Python between backticks. `missing='drop'` becomes --missing drop,
    `Knowledge(exogenous=['a', 'b'])` becomes --exogenous a,b, and `max_gap`, `drop=` or `FileFormat(sheet=...)` becomes
    the bare flag.
    """
    return _OPTION.sub(lambda match: _flag(match[1]) or match[0], message)


def _flag(python: str) -> str | None:
    """Returns the flag for an option that is written as Python, or None if the command has no such option."""
    python = re.sub(r"^(?:Knowledge|FileFormat)\((.*)\)$", r"\1", python, flags=re.DOTALL)
    name, _, value = python.partition("=")
    flag = "--" + _RENAMED.get(name, name).replace("_", "-")
    if flag not in _flags():
        return None
    if value in ("", "...", "True"):
        return flag
    try:
        text = _flag_value(ast.parse(value, mode="eval").body)
    except (SyntaxError, ValueError):
        return None
    return f"{flag} {text}" if text[:1].isalnum() and shlex.quote(text) == text else f"{flag} {_in_quotes(text)}"


def _flag_value(value: ast.expr) -> str:
    """Writes a Python value as it follows a flag: a list as A,B, and a dict as its first NAME=VALUE."""
    if isinstance(value, ast.List):
        return ",".join(f'"{text}"' if "," in text else text for text in map(_flag_value, value.elts))
    if isinstance(value, ast.Dict) and value.keys and value.keys[0]:
        return f"{_flag_value(value.keys[0])}={_flag_value(value.values[0])}"
    return value.id if isinstance(value, ast.Name) else str(ast.literal_eval(value))


def _in_quotes(text: str) -> str:
    """Quotes the text, even where a shell needs no quotes: a bare comma would be lost in a sentence."""
    return f"'{text}'" if shlex.quote(text) == text else shlex.quote(text)
