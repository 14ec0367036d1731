"""From the bytes of a file to rows of text: compression, encoding, separator and workbooks."""

from __future__ import annotations

import csv
import datetime
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xopen import xopen

from cifair_reg.columns import check_memory, encoding_of, reporting_damage
from cifair_reg.diagnostics import listing, notify

from ._cells import currency_shown_by

MAX_CELL_CHARACTERS = 1_000_000
_ROWS_COUNTED = 10_000  # the most rows that are counted in each sheet, to find a workbook's longest
_COPIES_OF_A_FILE = 4  # reading any format needs at least this many times the file's size in memory
NumberedRows = Iterator[tuple[int, list[str]]]
Currencies = dict[tuple[int, str], int]  # by a column's position and a currency, the last line that has it there

FORMATS = "CSV, TSV, xlsx, Parquet, Feather, JSON Lines, ARFF or Stata"
_OTHER_FORMATS = {
    rb"\$FL[23]": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"RD[AX][23]\n|[ABX]\n\x00\x00\x00[\x02\x03]": "an R data file",
    rb"SQLite format 3|.{8}DUCK|\x00\x01\x00\x00Standard (Jet|ACE)": "a database",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x80[\x02-\x05]": "a pickle, which could run code if it were opened",
    rb"\x93NUMPY": "a numpy file",
    rb"ORC[\x00-\x08\x11]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"%PDF-": "a PDF",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument file",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html|table))\b": "HTML or XML",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "a 7z, rar or tar archive",
}
_UNCACHED_FORMULA = rb'<c (?:(?!t="str")[^>])*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
_SEPARATORS = "\t;|,"  # on a tie the earlier wins, since commas also occur inside numbers


def decompressed(path: Path) -> bytes:
    """The file's bytes, decompressed. The format is told from the content, not from the file's extension."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}. Give the path of a {FORMATS} file.")
    if path.is_file():
        way_out = "Give fewer rows, or save it as Parquet, which fit_weights and predict read in chunks."
        check_memory(_COPIES_OF_A_FILE * path.stat().st_size, f"Reading {path}", way_out)
    stream = io.BytesIO(path.read_bytes())  # given a path, xopen would trust its ending
    with reporting_damage(path):
        raw = xopen(stream, "rb", threads=0).read()
    _refuse_other_formats(raw, path)
    if raw.startswith(b"PK\x03\x04"):
        raw = _unzipped(raw, path)
        _refuse_other_formats(raw, path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    return raw


def _unzipped(raw: bytes, path: Path) -> bytes:
    """The only file in a zip archive. A workbook is a zip archive too, and stays whole."""
    with reporting_damage(path):
        if is_workbook(raw):
            return raw
        archive = zipfile.ZipFile(io.BytesIO(raw))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(names) == 1:
            return archive.read(names[0])
    raise ValueError(f"{path} holds {listing(names)}. Give one table, saved as CSV, xlsx or Parquet.")


def _refuse_other_formats(raw: bytes, path: Path) -> None:
    for magic, name in _OTHER_FORMATS.items():
        if re.match(magic, raw[:512], re.DOTALL):
            raise ValueError(f"{path} is {name}, and cannot be read. Save the table as {FORMATS}.")


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04") and "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(raw)).namelist()


def workbook_rows(raw: bytes, path: Path, sheet: str | None, currencies: Currencies) -> NumberedRows:
    """Yields the numbered rows of an xlsx file's `sheet`, or else of its longest sheet, with each cell as text.

    The currencies that the numbers' formats show are no part of that text. They are added to `currencies`.
    """
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"{path} has no sheet {sheet!r}. Its sheets are {listing(book.sheetnames, 20)}.")
    pages = [book[sheet]] if sheet else book.worksheets
    page = max(pages, key=_length) if len(pages) > 1 else pages[0]
    if sheet is None and len(book.sheetnames) > 1:
        notify("sheet-guessed", path=path, sheet=page.title)
    _notify_of_uncached_formulas(raw, path, page.title)
    page.reset_dimensions()  # some writers record a wrong size
    for line, row in enumerate(page.iter_rows(), 1):
        for place, cell in enumerate(row):
            if isinstance(cell.value, (int, float)) and (currency := currency_shown_by(cell.number_format)):
                currencies[place, currency] = line
        yield line, [_cell_text(cell.value) for cell in row]


def _notify_of_uncached_formulas(raw: bytes, path: Path, title: str) -> None:
    """Warns of formulas without a cached value. Programs write them so, and only a spreadsheet computes them."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(raw))
    sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    if not any(re.search(_UNCACHED_FORMULA, sheet) for sheet in sheets):
        return
    pages = [
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=cached)[title] for cached in (False, True)
    ]
    for page in pages:
        page.reset_dimensions()
    cells = zip(*(itertools.chain.from_iterable(page.iter_rows()) for page in pages), strict=False)
    uncached = [written.coordinate for written, value in cells if written.data_type == "f" and value.value is None]
    if uncached:
        notify("uncomputed-formulas", path=path, cells=uncached)


def _length(page: Any) -> tuple[int, int]:
    """A key that orders sheets by length: the count of non-empty rows, and then the size that the file records.

    The recorded size can be absent, or count empty rows, so it only decides among sheets that are too long to count.
    """
    recorded = page.max_row or 0
    page.reset_dimensions()
    rows = itertools.islice(page.iter_rows(values_only=True), _ROWS_COUNTED)
    return sum(any(cell is not None for cell in row) for row in rows), recorded


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    text = "" if value is None else str(value)
    # A stored number is never ambiguous, so it must not look like 1.234 with a thousands point.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text


def decoded(raw: bytes, path: Path, stated: str | None) -> tuple[str, str]:
    """The file's text and its encoding: the `stated` one, or else the detected one, with a notice for a code page."""
    encoding = stated or encoding_of(raw)
    if encoding is None:
        raise ValueError(
            f"{path} is not a text table, or its encoding could not be detected. Give a {FORMATS} file, or name its "
            "encoding with `FileFormat(encoding=...)`."
        )
    try:
        text = raw.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"{path} cannot be read as {encoding} ({error}). Name its encoding with `FileFormat(encoding=...)`. If "
            "text of another encoding was pasted into it, correct that place in an editor, and save it again."
        ) from None
    if not (stated or encoding.startswith("utf") or text.isascii()):
        example = next(re.finditer(r"\w*[^\x00-\x7f]+\w*", text))[0][:30]
        notify("encoding-guessed", path=path, encoding=encoding, example=example)
    return text, encoding


def text_rows(raw: bytes, path: Path, encoding: str | None, separator: str | None) -> tuple[NumberedRows, str]:
    """Splits a delimited text file into numbered rows, and returns those with the stated or detected separator."""
    encoding = decoded(raw, path, encoding)[1]  # lines are decoded as they are read, so the whole text is not kept
    stream = io.TextIOWrapper(io.BytesIO(raw), encoding, newline="")
    lines = (line.lstrip("\ufeff").rstrip("\x1a") for line in stream)
    head = list(itertools.islice(lines, 200))
    if any("\0" in line and re.search("[\x01-\x08]|^\0+$", line) for line in head):
        raise ValueError(f"{path} is not a text table. Give a {FORMATS} file.")
    head = [line.replace("\0", "") for line in head]  # fixed-width exports pad text with it
    lines = (line.replace("\0", "") for line in lines)
    declared = re.fullmatch(r'"?sep=(.)"?', head[0].rstrip("\r\n"), re.IGNORECASE) if head else None
    if declared:
        separator = separator or declared[1]
        head[0] = "\n"
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise ValueError(f"Expected a separator of one character, or 'tab', but got {separator!r}.")
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_CHARACTERS))
    separator = separator or _sniff_separator(head)
    return _csv_rows(itertools.chain(head, lines), separator, path), separator


def _csv_rows(lines: Iterator[str], separator: str, path: Path) -> NumberedRows:
    # After a closed table the reader meets this marker as a separate row. An open quote swallows the marker.
    end = "\x03end\x03"
    reader = csv.reader(itertools.chain(lines, [end]), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if row and row[-1].endswith(end):
                if row != [end]:
                    raise ValueError(f"A quote opened on line {start} of {path} is never closed. Close or remove it.")
                return
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Line {start} of {path} cannot be read ({error}). A cell may hold {MAX_CELL_CHARACTERS:,} characters: "
            "look for a quote that is never closed."
        ) from None


def _sniff_separator(head: list[str]) -> str:
    """The separator that splits the most of these lines into the same number of cells."""

    def agreeing_rows(separator: str) -> int:
        try:
            rows = list(csv.reader(head, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in rows if any(cell.strip() for cell in row))
        several = {width: count for width, count in widths.items() if width > 1}
        return max(several.values(), default=0) if 4 * sum(several.values()) > widths.total() else 0

    best = max(_SEPARATORS, key=agreeing_rows)
    if agreeing_rows(best):
        return best
    return " " if agreeing_rows(" ") == len(head) else ","
