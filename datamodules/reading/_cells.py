"""From columns of text to numbers, dates and levels, as people write them.

A column's own cells decide how it is read. Where they allow two readings, the other columns decide, and where those are
silent too, the reader is asked.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cifair_reg.columns import YES_NO, is_padded, listing, notify, padding_matters, text_key

from ._years import with_full_years

MISSING = {"", "?", "-", "--", "\u2013", "\u2014", ".", "na", "n/a", "n.a.", "missing", "(blank)"}
MISSING |= {"nan", "nat", "<na>", "null", "(null)", "\\n"}  # from programs
MISSING |= {"#n/a", "#na", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"}  # from spreadsheets
# As levels, these mean something.
_MISSING_NUMBER = {"none", "nil", "unknown", "inf", "+inf", "-inf", "infinity", "-infinity"}

_SPACES = " '\u2019"
_NUMBER = (
    r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2}})*(?:{group}\d{{3}})+)(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?%?"
)
_NUMBERS = {
    ".": _NUMBER.format(group=f"[,{_SPACES}]", mark=r"\."),
    ",": _NUMBER.format(group=f"[.{_SPACES}]", mark=","),
}
_CURRENCY = " ?(?:[$\u20ac\u00a3\u00a5\u20b9]|usd|eur|gbp|chf) ?"
_SURELY_AN_AMOUNT = r"^[^a-zA-Z]*(\d[.,]\d|[$%\x{20ac}\x{a3}])[^a-zA-Z]*$|^\s*-\d+\s*$"
_TIME = r"(?:[t ,]+\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)? ?(?:am|pm)? ?(?:z|utc|[+-]\d{2}:?\d{2})?)?"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_PLAIN_DATE = rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}){_TIME}"
_LOCAL_DATE = rf"\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d){_TIME}"


class _Readings(NamedTuple):
    """What a column could mean, by the value of the option that would choose it."""

    option: str
    values: dict[str, pd.Series]
    example: str = ""


def typed(
    frame: pd.DataFrame,
    stated: Mapping[str, str | None],
    usual_decimal: str | None,
    known_levels: Mapping[str, Collection[str]],
    known_numbers: Collection[str],
    digits_are_codes: bool,
) -> dict[str, pd.Series]:
    """Each text column in its own type.

    Args:
        stated: the "decimal" and "date_order" that the user gave, if any.
        usual_decimal: the decimal mark that the file's format implies.
        known_levels: columns that must stay levels, with the keys of the levels they are known to have.
        known_numbers: columns whose digits are amounts, however they are written.
        digits_are_codes: the format could have stored numbers, and did not.
    """
    done: dict[str, pd.Series] = {}
    ambiguous: dict[str, _Readings] = {}
    evidence: dict[str, set[str]] = {"decimal": set(), "date_order": set()}
    for name, column in frame.items():
        are_levels = name in known_levels or (name not in known_numbers and _are_codes(column, digits_are_codes))
        found = _levels(column, known_levels.get(name, ())) if are_levels else _read(column)
        if not isinstance(found, _Readings):
            done[name] = found
        elif len(found.values) == 1:
            ((choice, done[name]),) = found.values.items()
            evidence[found.option].add(choice)
        else:
            ambiguous[name] = found
    for name, (option, values, example) in ambiguous.items():
        chosen = stated[option] or (next(iter(evidence[option])) if len(evidence[option]) == 1 else None)
        if chosen is None and option == "decimal" and usual_decimal:
            chosen = usual_decimal
            if "," in example:
                notify(
                    f"Column {name!r}: read the comma in {example!r} as a thousands mark. "
                    "If not, pass `FileFormat(decimal=',')`."
                )
        if chosen is None:
            choices = " or ".join(f"`FileFormat({option}={choice!r})`" for choice in values)
            raise ValueError(
                f"Column {name!r} holds values like {example!r}, which can be read two ways. Pass {choices}."
            )
        done[name] = values[chosen]
    return done


def _are_codes(column: pd.Series, digits_are_codes: bool) -> bool:
    """Amounts are not written as 00123. Spreadsheets guard such zeros with an apostrophe or a formula."""
    cells, digits = pa.array(column), r"\d+" if digits_are_codes else r"0\d+"
    if not pc.any(pc.match_substring_regex(cells, rf"""^\s*(="|')?{digits}"?\s*$""")).as_py():
        return False
    return not pc.any(pc.match_substring_regex(cells, _SURELY_AN_AMOUNT)).as_py()


def _read(column: pd.Series) -> pd.Series | _Readings:
    quick = _plain_numbers(column)
    if quick is not None:
        return quick
    codes, distinct = pd.factorize(column.fillna(""))
    texts = pd.Series(distinct, dtype="string[pyarrow]").str.normalize("NFKC").str.strip().str.lower()
    present = texts[~texts.isin(MISSING | _MISSING_NUMBER)]
    if present.empty:
        return _levels(column, ())
    is_answer = present.isin(list(YES_NO)).all() and not present.str.isdecimal().all()
    is_lone_letter = present.nunique() == 1 and len(present.iloc[0]) == 1  # may as well be a code: F for female
    letters = set(present[present.isin(list("yntf"))])
    is_answer &= len(letters) != 3 and letters not in ({"y", "t"}, {"n", "f"})  # F, N and T are three codes
    if is_answer and not is_lone_letter and not texts.isin(_MISSING_NUMBER).any():
        return _spread(present.map(lambda text: "yes" if YES_NO[text] else "no").astype(object), codes, column)

    found = _dates(present) or _numbers(present, np.bincount(codes), column.name)
    if found is None:
        return _levels(column, ())
    spread = {choice: _spread(values, codes, column) for choice, values in found.values.items()}
    first, *others = spread.values()
    return first if others and first.equals(others[0]) else found._replace(values=spread)


def _spread(values: pd.Series, codes: np.ndarray, like: pd.Series) -> pd.Series:
    """From one value per distinct text to one per row."""
    rows = values.reindex(codes).set_axis(like.index)
    return _whole(rows) if rows.dtype.kind == "f" else rows


def _whole(numbers: pd.Series) -> pd.Series:
    return numbers.astype(np.int64) if ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all() else numbers


def _plain_numbers(column: pd.Series) -> pd.Series | _Readings | None:
    """The quick way, for numbers as programs write them."""
    cells = pa.array(column)
    try:
        values = pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    numbers = _whole(pd.Series(np.where(np.isfinite(values), values, np.nan), index=column.index))
    pointed = column[column.str.contains(".", regex=False).fillna(False)]
    if pointed.empty:
        return numbers
    return None if pointed.head(1000).str.fullmatch(_NUMBERS[","]).all() else _Readings("decimal", {".": numbers})


def _numbers(texts: pd.Series, counts: np.ndarray, name: object) -> _Readings | None:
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
        strays = texts[~numeric]
        if numeric.sum() <= 20 or counts[strays.index].sum() > 0.05 * counts[texts.index].sum():
            return None
        notify(
            f"Column {name!r} holds numbers, but {counts[strays.index].sum()} cells do not and were read as missing: "
            f"{listing(repr(text[:30]) for text in strays)}."
        )
    marks = [mark for mark in fits if fits[mark].equals(numeric)]
    if not marks:
        point, comma = (texts[numeric & ~fits[other]].iloc[0] for other in ",.")
        raise ValueError(f"Column {name!r} mixes decimal marks, as in {point!r} and {comma!r}. Use one of them.")

    def parsed(mark: str) -> pd.Series:
        digits = cleaned[numeric].str.replace(rf"[^\de+{mark}-]", "", regex=True).str.replace(",", ".")
        return digits.astype(float) / np.where(cleaned[numeric].str.endswith("%"), 100, 1)

    example = next(iter(texts[numeric & cleaned.str.contains("[.,]")]), "")
    return _Readings("decimal", {mark: parsed(mark) for mark in marks}, example)


def _dates(texts: pd.Series) -> _Readings | None:
    local = texts.str.fullmatch(_LOCAL_DATE).astype(bool)
    if not (local | texts.str.fullmatch(_PLAIN_DATE)).all():
        return None
    readings, full = {}, with_full_years(texts)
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
        notify(f"These are not dates, and were read as missing: {listing(invalid)}.")
    return _Readings("date_order", readings, next(iter(texts[local]), ""))


def _levels(column: pd.Series, known: Collection[str]) -> pd.Series:
    """Spellings that differ in case or spacing become the commonest of them."""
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
