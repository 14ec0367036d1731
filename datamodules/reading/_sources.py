"""From the bytes of a file to rows of text: compression, encoding, separator and workbooks."""

from __future__ import annotations

import bz2
import codecs
import csv
import datetime
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cifair_reg.columns import check_memory
from cifair_reg.diagnostics import listing, notify

MAX_CELL_CHARACTERS = 1_000_000
_ROWS_COUNTED = 10_000  # in each sheet, to find a workbook's longest
_COPIES_OF_A_FILE = 4  # the least that reading any format holds at once
NumberedRows = Iterator[tuple[int, list[str]]]

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    **{b"BZh%d1AY" % level: bz2.decompress for level in range(1, 10)},
    b"\xfd7zXZ": lzma.decompress,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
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
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "a zstd, 7z, rar or tar archive",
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
    raw = path.read_bytes()
    try:
        for magic, decompress in _COMPRESSIONS.items():
            if raw.startswith(magic):
                raw = decompress(raw)
        _refuse_other_formats(raw, path)
        if raw.startswith(b"PK\x03\x04") and not is_workbook(raw):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(names) != 1:
                raise ValueError(f"{path} holds {listing(names)}. Give one table, saved as CSV, xlsx or Parquet.")
            raw = archive.read(names[0])
            _refuse_other_formats(raw, path)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise damaged_file(path, error) from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    return raw


def damaged_file(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged or cut short ({error}). Save or download it again.")


def _refuse_other_formats(raw: bytes, path: Path) -> None:
    for magic, name in _OTHER_FORMATS.items():
        if re.match(magic, raw[:512], re.DOTALL):
            raise ValueError(f"{path} is {name}, and cannot be read. Save the table as {FORMATS}.")


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04") and "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(raw)).namelist()


def workbook_rows(raw: bytes, path: Path, sheet: str | None) -> NumberedRows:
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
    return enumerate(([_cell_text(cell) for cell in row] for row in page.iter_rows(values_only=True)), 1)


def _notify_of_uncached_formulas(raw: bytes, path: Path, title: str) -> None:
    """Warns of formulas without a cached value. Programs write them so, and only a spreadsheet computes them."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(raw))
    sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    if not any(re.search(_UNCACHED_FORMULA, sheet) for sheet in sheets):
        return
    pages = [openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=own)[title] for own in (False, True)]
    for page in pages:
        page.reset_dimensions()
    cells = zip(*(itertools.chain.from_iterable(page.iter_rows()) for page in pages), strict=False)
    uncached = [written.coordinate for written, value in cells if written.data_type == "f" and value.value is None]
    if uncached:
        notify("uncomputed-formulas", path=path, cells=uncached)


def _length(page: Any) -> tuple[int, int]:
    """A key to sort sheets by: the non-empty rows counted, and then the recorded size.

    The recorded size can be absent, or count empty rows, so it only decides among very long sheets.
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


def decoded(raw: bytes, path: Path, encoding: str | None) -> str:
    raw, encoding = _decodable(raw, path, encoding)
    return raw.decode(encoding)


def _decodable(raw: bytes, path: Path, encoding: str | None) -> tuple[bytes, str]:
    if encoding is None:
        raw = _repaired_utf8(raw, path)
        encoding = _detect_encoding(raw, path)
    try:
        raw.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"{path} cannot be read as {encoding} ({error}). Name its encoding with `FileFormat(encoding=...)`."
        ) from None
    return raw, encoding


def text_rows(raw: bytes, path: Path, encoding: str | None, separator: str | None) -> tuple[NumberedRows, str]:
    """The rows with their line numbers, and the separator."""
    raw, encoding = _decodable(raw, path, encoding)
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
    # After a closed table the reader meets this line as a row of its own; an open quote swallows it.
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


def _repaired_utf8(raw: bytes, path: Path) -> bytes:
    """Repairs UTF-8 into which a few cp1252 bytes were pasted. Read as cp1252, its other accents would be garbled."""
    if raw.isascii() or b"\0" in raw[:4096]:
        return raw
    text = raw.decode("utf-8", "surrogateescape")
    stray = "[\udc80-\udcff]"  # what that makes of a byte that is not UTF-8
    strays = len(re.findall(stray, text))
    if not strays or len(raw) - len(text) < 5 * strays:
        return raw
    notify("stray-bytes", path=path, count=strays)
    return re.sub(stray, lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text).encode()


def _detect_encoding(raw: bytes, path: Path) -> str:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return name
    start = raw[:4096]
    if start.count(0) > len(start) / 5:
        width = "32" if start.count(0) > 0.6 * len(start) else "16"
        return f"utf-{width}-{'le' if start[1::2].count(0) > start[::2].count(0) else 'be'}"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" in start:
            return "latin-1"  # not text at all, which the caller reports
        name = _legacy_encoding(raw)
        example = next(re.finditer(r"\w*[^\x00-\x7f]+\w*", raw.decode(name)))[0][:30]
        notify("encoding-guessed", path=path, encoding=name, example=example)
        return name
    return "utf-8"


def _legacy_encoding(raw: bytes) -> str:
    """Guesses the encoding of text that is not Unicode.

    Accented letters that come one or two at a time mean cp1252. Only other text is left to charset_normalizer, which
    needs much of it.
    """
    import charset_normalizer

    runs = [len(run[0]) for run in itertools.islice(re.finditer(rb"[\x80-\xff]+", raw), 5000)]
    candidates = ["cp1252"] if sum(runs) < 1.5 * len(runs) else []
    sample = b"\n".join(itertools.islice((line for line in io.BytesIO(raw) if not line.isascii()), 500))
    candidates += [match.encoding for match in charset_normalizer.from_bytes(sample)]
    for name in candidates:
        try:
            if not name.startswith("utf") and not raw.decode(name).isascii():
                return name
        except UnicodeError:
            continue
    return "latin-1"
