"""Type inference: parsing columns of text into numbers, dates and levels, as people write them.

A column's cells decide how it is parsed. Where they allow two readings, as 1,250 or 01/02/2020 do, the other
columns decide. If those do not, an error asks the user for a `FileFormat`.
"""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cifair_reg.columns import YES_NO, is_padded, padding_matters, text_key
from cifair_reg.diagnostics import notify

MISSING = {"", "?", "-", "--", "\u2013", "\u2014", ".", "na", "n/a", "n.a.", "missing", "(blank)"}
MISSING |= {"nan", "nat", "<na>", "null", "(null)", "\\n"}  # from programs
MISSING |= {"#n/a", "#na", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"}  # from spreadsheets
# These are missing only among numbers or dates. In a column of levels, they are levels.
_MISSING_NUMBER = {"none", "nil", "unknown", "inf", "+inf", "-inf", "infinity", "-infinity"}

_SPACES = " '\u2019"
_NUMBER = (
    r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2}})*(?:{group}\d{{3}})+)(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?%?"
)
_NUMBERS = {
    ".": _NUMBER.format(group=f"[,{_SPACES}]", mark=r"\."),
    ",": _NUMBER.format(group=f"[.{_SPACES}]", mark=","),
}
_SYMBOLS = {"usd": "$", "eur": "\u20ac", "gbp": "\u00a3", "jpy": "\u00a5", "inr": "\u20b9", "chf": "CHF"}
_CURRENCY = f" ?([$\u20ac\u00a3\u00a5\u20b9]|{'|'.join(_SYMBOLS)}) ?"
_SURELY_AN_AMOUNT = r"^[^a-zA-Z]*(\d[.,]\d|[$%\x{20ac}\x{a3}])[^a-zA-Z]*$|^\s*-\d+\s*$"
_TIME = r"(?:[t ,]+\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)? ?(?:am|pm)? ?(?:z|utc|[+-]\d{2}:?\d{2})?)?"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_PLAIN_DATE = rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}){_TIME}"
_LOCAL_DATE = rf"\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d){_TIME}"
_MAX_LEVEL_NUMBERS = 20  # a column with some text, and no more distinct numbers than this, is read as levels
_MAX_TEXT_SHARE = 0.05  # so is a column with a larger share of cells that are not numbers
_PIVOT = 30  # two-digit years run from 1930 to 2029, as in Excel; fixed, so that a file reads the same on any day
_SHORT_YEAR = re.compile(r"^(\d\d?[-/.]\d\d?[-/.]|\d\d?[- ][a-z]+\.?[- ,]+)(\d\d)(?![\d:])")


class _Readings(NamedTuple):
    """The ways in which a column can be parsed.

    Attributes:
        option: the field of `FileFormat` that chooses among them, "decimal" or "date_order".
        values: the parsed column for each value of that field which fits its cells.
        example: a cell to show in messages.
    """

    option: str
    values: dict[str, pd.Series]
    example: str = ""


def parse_columns(
    frame: pd.DataFrame,
    stated: Mapping[str, str | None],
    usual_decimal: str | None,
    known_levels: Mapping[str, Collection[str]],
    known_numbers: Collection[str],
    digits_are_codes: bool,
) -> dict[str, pd.Series]:
    """Parses each column of text into numbers, dates or levels.

    Args:
        stated: the "decimal" and "date_order" that the user gave, if any.
        usual_decimal: the decimal mark that the file's format implies.
        known_levels: columns that must stay levels, with the keys of the levels they are known to have.
        known_numbers: columns whose digits are amounts, however they are written.
        digits_are_codes: text of digits is taken as codes, because the format could have stored it as numbers.
    """
    done: dict[str, pd.Series] = {}
    ambiguous: dict[str, _Readings] = {}
    evidence: dict[str, set[str]] = {"decimal": set(), "date_order": set()}
    for name, column in frame.items():
        are_levels = name in known_levels or (name not in known_numbers and _are_codes(column, digits_are_codes))
        found = _levels(column, known_levels.get(name, ())) if are_levels else _parse(column)
        if not isinstance(found, _Readings):
            done[name] = found
        elif len(found.values) == 1:
            choice = next(iter(found.values))
            done[name] = found.values[choice]
            evidence[found.option].add(choice)
        else:
            ambiguous[name] = found
    for name, (option, values, example) in ambiguous.items():
        chosen = stated[option]
        if chosen is None and len(evidence[option]) == 1:
            chosen = next(iter(evidence[option]))
        is_guess = chosen is None and option == "decimal" and usual_decimal is not None
        chosen = usual_decimal if is_guess else chosen
        # Money seldom has three decimals, so there even the other columns' mark is in doubt.
        is_odd_money = option == "decimal" and not stated[option] and re.search(_CURRENCY, example)
        if chosen == "." and "." in example and (is_guess or is_odd_money):
            notify("ambiguous-point", column=name, example=example)
        elif is_guess:
            notify("ambiguous-comma", column=name, example=example)
        if chosen is None:
            choices = " or ".join(f"`FileFormat({option}={choice!r})`" for choice in values)
            raise ValueError(
                f"Column {name!r} holds values like {example!r}, which can be read two ways. Pass {choices}."
            )
        done[name] = values[chosen]
    return done


@functools.cache
def currency_shown_by(number_format: str) -> str:
    """The currency that a spreadsheet's number format shows, if any.

    That is any name in brackets, as in [$kr-41D], or else a known one. [$-409] is only a locale, and _$ is a blank.
    """
    named = re.findall(r"\[\$([^-\]]+)", number_format)
    known = re.findall(rf"(?<![a-z]){_CURRENCY}(?![a-z])", re.sub(r"\[.*?\]|_.", "", number_format.lower()))
    currency = next(iter(named + known), "").strip()
    return _SYMBOLS.get(currency.lower(), currency)


def check_one_currency(name: object, currencies: Collection[str]) -> None:
    if len(currencies) > 1:
        raise ValueError(
            f"Column {name!r} mixes the currencies {' and '.join(currencies)}, so its amounts cannot be compared. "
            "Convert them to one. If you do not need the column, leave it out with `drop=`."
        )


def _are_codes(column: pd.Series, digits_are_codes: bool) -> bool:
    """Whether a column's digits are codes, not amounts, as 00123 is. Spreadsheets write that as '00123 or ="00123"."""
    cells = pa.array(column)
    digits = r"\d+" if digits_are_codes else r"0\d+"
    if not pc.any(pc.match_substring_regex(cells, rf"""^\s*(="|')?{digits}"?\s*$""")).as_py():
        return False
    return not pc.any(pc.match_substring_regex(cells, _SURELY_AN_AMOUNT)).as_py()


def _parse(column: pd.Series) -> pd.Series | _Readings:
    """Parses one column of text as numbers, yes and no, dates or levels.

    Returns `_Readings` if the result depends on, or is evidence of, the decimal mark or the order of dates.
    """
    quick = _plain_numbers(column)
    if quick is not None:
        return quick
    codes, distinct = pd.factorize(column.fillna(""))
    texts = pd.Series(distinct, dtype="string[pyarrow]").str.normalize("NFKC").str.strip().str.lower()
    present = texts[~texts.isin(MISSING | _MISSING_NUMBER)]
    if present.empty:
        return _levels(column, ())
    if _are_yes_or_no(present) and not texts.isin(_MISSING_NUMBER).any():
        return _per_row(present.map(lambda text: "yes" if YES_NO[text] else "no").astype(object), codes, column)

    found = _dates(present) or _numbers(present, np.bincount(codes), column.name)
    if found is None:
        return _levels(column, ())
    per_row = {choice: _per_row(values, codes, column) for choice, values in found.values.items()}
    first, *others = per_row.values()
    if others and first.equals(others[0]):
        return first
    return found._replace(values=per_row)


def _are_yes_or_no(texts: pd.Series) -> bool:
    if not texts.isin(list(YES_NO)).all() or texts.str.isdecimal().all():
        return False
    if texts.nunique() == 1 and len(texts.iloc[0]) == 1:  # a lone letter may as well be a code: F for female
        return False
    letters = set(texts[texts.isin(list("yntf"))])
    return len(letters) != 3 and letters not in ({"y", "t"}, {"n", "f"})  # F, N and T are three codes


def _per_row(values: pd.Series, codes: np.ndarray, like: pd.Series) -> pd.Series:
    """Expands one value per distinct text to one per row."""
    rows = values.reindex(codes).set_axis(like.index)
    return _downcast_to_int(rows) if rows.dtype.kind == "f" else rows


def _downcast_to_int(numbers: pd.Series) -> pd.Series:
    return numbers.astype(np.int64) if ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all() else numbers


def _plain_numbers(column: pd.Series) -> pd.Series | _Readings | None:
    """The fast path, for numbers as programs write them. None if the column needs the full parser."""
    cells = pa.array(column)
    try:
        values = pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    numbers = _downcast_to_int(pd.Series(np.where(np.isfinite(values), values, np.nan), index=column.index))
    with_point = column[column.str.contains(".", regex=False).fillna(False)]
    if with_point.empty:
        return numbers
    if with_point.head(1000).str.fullmatch(_NUMBERS[","]).all():  # the points could separate thousands
        return None
    return _Readings("decimal", {".": numbers})


def _numbers(texts: pd.Series, counts: np.ndarray, name: object) -> _Readings | None:
    """Parses distinct texts as numbers, with each decimal mark that fits. `counts` are their numbers of rows."""
    cleaned = (
        texts.str.replace("\u2212", "-")
        .str.replace(_CURRENCY, "", regex=True)
        .str.replace(r"^\((.*)\)$", r"-\1", regex=True)
        .str.replace(r'^="(.*)"$|^\'(.*)$', r"\1\2", regex=True)
        .str.replace(" %$", "%", regex=True)
    )
    fits = {mark: cleaned.str.fullmatch(pattern).astype(bool) for mark, pattern in _NUMBERS.items()}
    numeric = fits["."] | fits[","]
    if not numeric.all():
        non_numbers = texts[~numeric]
        n_non_numbers = counts[non_numbers.index].sum()
        if numeric.sum() <= _MAX_LEVEL_NUMBERS or n_non_numbers > _MAX_TEXT_SHARE * counts[texts.index].sum():
            return None
        notify(
            "non-numbers-read-as-missing",
            column=name,
            count=n_non_numbers,
            cells=(repr(text[:30]) for text in non_numbers),
        )
    check_one_currency(name, texts[numeric].str.extract(_CURRENCY, expand=False).dropna().replace(_SYMBOLS).unique())
    marks = [mark for mark in fits if fits[mark].equals(numeric)]
    if not marks:
        point = texts[numeric & ~fits[","]].iloc[0]
        comma = texts[numeric & ~fits["."]].iloc[0]
        raise ValueError(f"Column {name!r} mixes decimal marks, as in {point!r} and {comma!r}. Use one of them.")

    def parsed(mark: str) -> pd.Series:
        digits = cleaned[numeric].str.replace(rf"[^\de+{mark}-]", "", regex=True).str.replace(",", ".")
        return digits.astype(float) / np.where(cleaned[numeric].str.endswith("%"), 100, 1)

    example = next(iter(texts[numeric & cleaned.str.contains("[.,]")]), "")
    return _Readings("decimal", {mark: parsed(mark) for mark in marks}, example)


def _dates(texts: pd.Series) -> _Readings | None:
    """Parses distinct texts as dates, in each order of day and month that fits."""
    local = texts.str.fullmatch(_LOCAL_DATE).astype(bool)
    if not (local | texts.str.fullmatch(_PLAIN_DATE)).all():
        return None
    readings = {}
    full = _with_full_years(texts)
    for order, swap in (("dmy", r"\2/\1/"), ("mdy", r"\1/\2/")):
        month_first = full.str.replace(r"^(\d\d?)[-/.](\d\d?)[-/.]", swap, regex=True).str.upper()
        dotted = order == "mdy" and texts[local].str.contains(r"^\d+\.").any()  # only day-first countries write dots
        if not dotted and all(int(text.split("/")[0]) <= 12 for text in month_first[local]):
            dates = pd.to_datetime(month_first, format="mixed", errors="coerce", utc=True)
            if dates.notna().mean() > 0.95:
                readings[order] = dates.dt.tz_convert(None)
    if not readings:
        return None
    invalid = texts[next(iter(readings.values())).isna()]
    if invalid.size:
        notify("non-dates-read-as-missing", cells=invalid)
    return _Readings("date_order", readings, next(iter(texts[local]), ""))


def _levels(column: pd.Series, known: Collection[str]) -> pd.Series:
    """Parses the column as levels. Spellings that differ only in case or spacing become the commonest of them.

    A word for "missing" stays a level if its key is among the `known` levels.
    """
    codes, distinct = pd.factorize(column.fillna(""))
    texts = [" ".join(text.split()) for text in distinct.tolist()]
    texts = [re.sub(r"""^(?:="(\d+)"|'(\d+))$""", r"\1\2", text) for text in texts]
    keep_zeros = padding_matters(texts)
    keys = [text if keep_zeros and is_padded(text) else text_key(text) for text in texts]
    missing = set(map(text_key, MISSING)) - set(known)
    others = [text for text, key in zip(texts, keys, strict=True) if key not in missing]
    if not known and len(others) > 2 and all(re.fullmatch("[A-Z]{2}", text) for text in others):
        missing = missing - {"na"}  # Namibia, or North America
    spellings: dict[str, Counter[str]] = {}
    for text, key, count in zip(texts, keys, np.bincount(codes), strict=True):
        spellings.setdefault(key, Counter())[text] += count
    labels = [None if key in missing else spellings[key].most_common(1)[0][0] for key in keys]
    return pd.Series(np.array(labels, dtype=object)[codes], index=column.index, dtype=object)


def full_year(short: int) -> int:
    return short + (2000 if short < _PIVOT else 1900)


def _with_full_years(dates: pd.Series) -> pd.Series:
    """Expands two-digit years to four digits, in dates that are lower-case text with the year last."""
    found = [one for one in map(_SHORT_YEAR.match, dates) if one]
    if not found:
        return dates
    earlier = [one for one in found if int(one[2]) >= _PIVOT]
    if earlier:
        notify(
            "two-digit-years", first=_PIVOT, last=_PIVOT - 1, example=earlier[0][0], year=full_year(int(earlier[0][2]))
        )
    expanded = dates.map(lambda text: _SHORT_YEAR.sub(lambda one: f"{one[1]}{full_year(int(one[2]))}", text))
    return expanded.astype(dates.dtype)
