import bz2
import gzip
import io
import json
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cifair_reg import FairnessWarning
from cifair_reg.columns import as_frame
from datamodules import FileFormat, Study, read_table
from tests.helpers.tables import applicants

CLEAN = applicants(60).assign(day=pd.date_range("2024-01-01", periods=60))
CLEAN.loc[3, "income"] = np.nan
TEXT = CLEAN.to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)


def csv(frame=CLEAN, **options):
    return frame.to_csv(**{"index": False, **options}).encode()


def money(form):
    return CLEAN.assign(income=CLEAN["income"].map(form, na_action="ignore"))


VARIANTS = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{f"separator {mark!r}": csv(sep=mark) for mark in ";\t|"},
    **{f"line end {end!r}": csv(lineterminator=end) for end in ("\r\n", "\r")},
    **{f"missing {word}": csv(na_rep=word) for word in ("NA", "?", "n/a", "#N/A", "None", " ", "-")},
    **{f"dates {form}": csv(date_format=form) for form in ("%d.%m.%Y", "%m/%d/%y", "%d/%m/%Y", "%d %b %Y", "%FT%T")},
    "decimal comma": csv(sep=";", decimal=","),
    "quoted decimal comma": csv(decimal=","),
    "thousands": csv(money("${:,.2f}".format)),
    "european thousands": csv(money(lambda v: f"{v:,.2f} €".translate({44: ".", 46: ","})), sep=";"),
    "declared separator": b"sep=;\n" + csv(sep=";"),
    "title": f"Loans, 2024\n\n{TEXT}".encode(),
    "padded title and footnote": f"Loans,,,,,,\n,,,,,,\n{TEXT}\nSource: the bank,,,,,,\n".encode(),
    "empty rows": TEXT.replace("\n", "\n\n,,,,,,\n").encode(),
    "index": csv(index=True),
    "row names of R": (HEADER + "\n" + csv(index=True).decode().split("\n", 1)[1]).encode(),
    "trailing separator": TEXT.replace("\n", ",\n").encode(),
    "spaces": TEXT.replace(",", " , ").encode(),
    "repeated header": TEXT.replace("\nfemale", f"\n{HEADER}\nfemale", 3).encode(),
    "letter case": TEXT.replace("Basel", "BASEL ", 2).encode(),
    "true and false": TEXT.replace("yes", "TRUE").replace(",no", ",False").encode(),
    "mixed answers": TEXT.replace("yes", "Y", 9).replace(",no", ",0", 9).encode(),
    "full-width letters and digits": TEXT.replace("Basel", "\uff22asel", 1).replace(",25,", ",\uff12\uff15,").encode(),
    "full stop": TEXT.replace("female", "female.", 1).encode(),
    "units": f"{HEADER}\n,CHF,%,,,,\n{BODY}".encode(),
    "padding": TEXT.replace("Basel", "Basel\0\0").encode(),
    "totals": f"{TEXT}Total,1000,20,,,,\n".encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
}


def assert_clean(frame):
    assert list(frame) == list(CLEAN)
    pd.testing.assert_frame_equal(frame.astype(object), CLEAN.astype(object))
    assert [frame[name].dtype.kind for name in ("income", "debt", "day")] == ["f", "i", "M"]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "table", FileFormat(**options), as_text=["ID"])

    return write_and_read


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_gives_the_clean_table(read, name):
    assert_clean(read(VARIANTS[name]))


def test_parquet_workbooks_and_archives_give_the_clean_table(tmp_path):
    CLEAN.to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame(["notes"]).to_excel(book, sheet_name="cover")
        CLEAN.to_excel(book, sheet_name="loans", startrow=2, startcol=1)
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", TEXT)
    for name in ("t.parquet", "t.xlsx", "t.zip"):
        assert_clean(read_table(tmp_path / name))


@pytest.mark.parametrize(("word", "encoding"), [("Москва", "cp1251"), ("東京都の住所", "shift_jis")])
def test_other_scripts_are_detected_or_can_be_named(read, word, encoding):
    content = ("city,n\n" + f"{word},1\n" * 50).encode(encoding)
    with pytest.warns(FairnessWarning, match="encoding="):
        read(content)
    assert read(content, encoding=encoding)["city"][0] == word


@pytest.mark.parametrize("word", ["Müller", "don\u2019t", "20°C", "£20", "Informação", "Größe"])
def test_a_small_cp1252_file_with_one_accent_is_read_with_a_notice(read, word):
    content = "id,name\n" + "".join(f"{row},{word if row == 3 else 'Smith'}\n" for row in range(10))
    with pytest.warns(FairnessWarning, match="read as cp1252"):
        assert read(content.encode("cp1252"))["name"][3] == word


def test_utf8_with_a_stray_byte_is_refused_and_not_garbled(read):
    with pytest.raises(ValueError, match=r"cannot be read as utf-8.*FileFormat\(encoding="):
        read(TEXT.encode().replace("ü".encode(), b"\xfc", 1))


def test_compression_is_told_from_the_content_and_not_the_ending(tmp_path):
    for name, content in {"t.csv": gzip.compress(csv()), "t.gz": csv(), "t.xz": bz2.compress(csv())}.items():
        (tmp_path / name).write_bytes(content)
        assert_clean(read_table(tmp_path / name))


def test_what_can_be_read_two_ways_is_asked_about(read):
    numbers, dates = "a;b\n1.234;x\n2.500;y\n", "a,b\n01/02/2024,x\n03/04/2024,y\n"
    with pytest.raises(ValueError, match="'a' holds values like '1.234'.*decimal="):
        read(numbers)
    assert [read(numbers, decimal=mark)["a"][0] for mark in ".,"] == [1.234, 1234]
    assert read("a;b\n1.234;0,5\n2.500;1\n")["a"][0] == 1234
    assert read(numbers.replace(";", ","))["a"][0] == 1.234
    with pytest.raises(ValueError, match="date_order='dmy'"):
        read(dates)
    assert [read(dates, date_order=order)["a"][0].month for order in ("dmy", "mdy")] == [2, 1]


def test_identifiers_and_levels_that_look_like_something_else_are_kept(read):
    frame = read("id,country,cover,kids,share\n007,NA,None,3+,5%\n1e3,DE,Full,1,(2.5%)\n08,FR,,0,-\n9,US,Part,2,7 %\n")
    assert frame["id"].tolist() == ["007", "1e3", "08", "9"]
    assert frame.loc[0, ["country", "cover", "kids"]].tolist() == ["NA", "None", "3+"]
    np.testing.assert_allclose(frame["share"], [0.05, -0.025, np.nan, 0.07])


def test_a_stray_word_among_numbers_is_reported(read):
    with pytest.warns(FairnessWarning, match="'income' holds numbers, but 1 cells.*'ask'"):
        assert_clean(read(csv(na_rep="ask")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        (HEADER, "no rows of data"),
        (TEXT + "a,1,2,b,c,d,e,extra\n", "Line 62 .* 8 cells"),
        (TEXT.replace("Basel", '"Basel', 1), "never closed"),
        ("a,a\n1,2\n3,4\n", "two different columns named 'a'"),
        ("a;b\n1.5;x\n2,5;y\n", "mixes decimal marks"),
        (gzip.compress(TEXT.encode(), mtime=0)[:200], "cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text table"),
        (("x," * 2001 + "x\n") * 2, "limit is 2,000"),
    ],
    ids=range(9),
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("t.csv", lambda frame, path: frame.to_csv(path, index=False)),
        ("t.xlsx", lambda frame, path: frame.to_excel(path, index=False)),
        ("t.parquet", pd.DataFrame.to_parquet),
        ("shards", lambda frame, path: path.mkdir() or frame.to_parquet(path / "0.parquet")),
        ("t.feather", pd.DataFrame.to_feather),
        ("t.dta", lambda frame, path: frame.to_stata(path, write_index=False)),
        ("t.jsonl", lambda frame, path: frame.to_json(path, orient="records", lines=True)),
        (None, None),
    ],
    ids=["csv", "xlsx", "parquet", "shards", "feather", "stata", "json", "frame"],
)
def test_too_wide_a_table_is_refused_in_every_format(name, write, tmp_path):
    frame = pd.DataFrame(np.ones((3, 2001))).add_prefix("x")
    if write:
        write(frame, tmp_path / name)
    with pytest.raises(ValueError, match="has 2,001 columns, and the limit is 2,000"):
        Study(tmp_path / name if write else frame, None, "x0").frame  # noqa: B018


def arff(frame):
    heading = (
        "% a comment\n@RELATION 'the loans'\n\n@attribute sex {female, male}\n@attribute 'income' REAL\n"
        "@attribute debt integer\n@attribute city string\n@attribute owner {yes,no}\n@attribute approved {yes,no}\n"
        "@attribute day date 'yyyy-MM-dd'\n@DATA\n"
    )
    return heading + frame.assign(city="'" + frame["city"] + "'").to_csv(header=False, index=False, na_rep="?")


def saved(method, **options):
    getattr(CLEAN, method)(file := io.BytesIO(), **options)
    return file.getvalue()


FORMATS = {
    "Feather": saved("to_feather"),
    **{f"Stata {version}": saved("to_stata", write_index=False, version=version) for version in (114, 118)},
    "JSON Lines": saved("to_json", orient="records", lines=True, date_format="iso"),
    "JSON": saved("to_json", orient="records", date_format="iso", indent=2, force_ascii=False),
    "JSON Lines with a comment": b"// March\n" + saved("to_json", orient="records", lines=True, date_format="iso"),
    "ARFF": arff(CLEAN).encode(),
    "ARFF from Windows": arff(CLEAN).replace("\n", "\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_typed_formats_give_the_clean_table_whole_and_say_when_they_are_cut_short(read, name):
    assert_clean(read(gzip.compress(FORMATS[name])))
    with pytest.raises(ValueError, match="cut short|Line"):
        read(FORMATS[name][: len(FORMATS[name]) // 4 * 2 + 20])


def test_sparse_arff_inner_records_and_stata_labels_are_read_for_what_they_mean(read):
    sparse = "@relation r\n@attribute 'a b' {x,'y, z'}\n@attribute n numeric\n@data\n{1 3}\n{0 'y, z'}\n"
    assert read(sparse).to_dict("list") == {"a b": ["x", "y, z"], "n": [3, 0]}
    assert read('{"a": {"b": 1}, "c": 2}\n\n{"a": {"b": 3}, "c": "NA"}')["a.b"].tolist() == [1, 3]
    labels = {"sex": {1: "male", 2: "female"}, "pay": {99: "refused"}}
    pd.DataFrame({"sex": [1, 2, 1], "pay": [10, 99, 20]}).to_stata(file := io.BytesIO(), value_labels=labels)
    assert read(file.getvalue())[["sex", "pay"]].to_numpy().tolist() == [["male", 10], ["female", 99], ["male", 20]]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"$FL2@(#) IBM SPSS\0", "SPSS"),
        (b"HEADER RECORD*******LIBRARY", "SAS"),
        (gzip.compress(b"X\n\0\0\0\x03\0", mtime=0), "R data"),
        (b"SQLite format 3\0", "database"),
        (b"\x80\x04\x95", "pickle"),
        (b"<html><table>", "HTML"),
        (b'{"a": {"0": 1}, "b": {"0": 2}}', "not a record for each row"),
    ],
)
def test_other_formats_are_named(read, content, name):
    with pytest.raises(ValueError, match=name):
        read(content)


@pytest.mark.parametrize("columns", [list(CLEAN), ["income", "debt"], ["sex", "owner"]])
def test_a_file_without_a_header_says_so_and_takes_names(read, columns):
    clean, bare = read(csv(CLEAN[columns])), csv(CLEAN[columns], header=False)
    with pytest.raises(ValueError, match=f"no header.*name its {len(columns)} columns"):
        read(bare)
    assert read(bare, columns=columns).equals(clean)
    with pytest.warns(FairnessWarning, match="Skipped a title or header"):
        assert read(csv(CLEAN[columns]), columns=columns).equals(clean)
    with pytest.raises(ValueError, match=f"has {len(columns)} columns, but"):
        read(bare, columns=columns[1:])


@pytest.mark.parametrize("header", ["0,1,2", "sex,2019,2023", ",1,2"])
def test_numbers_can_be_a_header(read, header):
    assert len(read(csv(CLEAN[["sex", "income", "debt"]], header=header.split(",")))) == len(CLEAN)


def test_the_longest_sheet_is_found_where_no_sizes_are_recorded(read):
    with pd.ExcelWriter(sized := io.BytesIO()) as book:
        pd.DataFrame({"Read me": ["Exported in March"]}).to_excel(book, sheet_name="Notes", index=False)
        CLEAN.to_excel(book, sheet_name="Data", index=False)
    with zipfile.ZipFile(sized) as old, zipfile.ZipFile(bare := io.BytesIO(), "w") as new:
        for member in old.namelist():
            new.writestr(member, re.sub(rb"<dimension [^>]*>", b"", old.read(member)))
    assert_clean(read(bare.getvalue()))


ARFF_START = "@relation r\n@attribute x numeric\n"


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("@attribute t string\n@data\n1,'a\\tb'\n2,'5 % \\u00e9'\n", ["a b", "5 % \u00e9"]),
        ("@attribute t {f,m} % sex\n@data\n1,f\n2,m % checked\n", ["f", "m"]),
        ("@attribute t {f,'m m'}\n@data\n1\tf\n2 'm m'\n", ["f", "m m"]),
        ("@attribute t date 'MM.dd.yyyy'\n@data\n1,03.01.2020\n2,?\n", [pd.Timestamp("2020-03-01"), pd.NaT]),
        ("@attribute t date yyyyMMdd\n@data\n1,20200103\n", [pd.Timestamp("2020-01-03")]),
        ("@attribute t date \"dd/MM/yy'T'HH:mm\"\n@data\n1,03/01/55T14:05\n", [pd.Timestamp("1955-01-03 14:05")]),
    ],
)
def test_arff_escapes_comments_tabs_and_dates_are_read_as_declared(read, rest, expected):
    assert read(ARFF_START + rest)["t"].tolist() == expected


@pytest.mark.parametrize("line", ["1,m,{5}", "{0 1,1 m},{0.5}"])
def test_a_rows_weight_in_arff_is_named(read, line):
    with pytest.raises(ValueError, match="row's weight"):
        read(f"{ARFF_START}@attribute t {{f,m}}\n@data\n{line}\n")


@pytest.mark.parametrize("form", ["1/31/{}", "31-Jan-{}", "31.01.{} 10:30"])
def test_years_with_two_digits_follow_one_rule(read, form):
    with pytest.warns(FairnessWarning, match="1930 to 2029"):
        found = read("x,born\n" + "".join(f"1,{form.format(year)}\n" for year in ("55", "30", "29", "05")))
    assert found["born"].dt.year.tolist() == [1955, 1930, 2029, 2005]


def test_bzip2_of_any_level_is_read(read):
    assert all(read(bz2.compress(b"x,y\n1,2\n", level))["y"].tolist() == [2] for level in (1, 6, 9))


def test_formulas_without_values_are_named(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["x", "twice"], [1, "=2*A2"], [2, "=2*A3"]):
        book.active.append(row)
    book.save(file)
    with pytest.warns(FairnessWarning, match="formulas whose values were never worked out, in B2, B3"):
        read(file.getvalue())


def test_long_ids_beside_a_missing_one_stay_apart(read):
    ids, file = [2**60 + 1, 2**60 + 2, None], io.BytesIO()
    pq.write_table(table := pa.table({"id": ids, "x": [1, 2, 3]}), file)
    lines = "".join(json.dumps(row) + "\n" for row in table.to_pylist())
    arff_text = f"@relation r\n@attribute id integer\n@attribute x real\n@data\n{ids[0]},1\n{ids[1]},2\n?,3\n"
    frames = [
        *map(read, (file.getvalue(), lines, arff_text)),
        as_frame(table),
        as_frame(table.to_pandas(types_mapper=pd.ArrowDtype)),
    ]
    assert [frame["id"].dropna().tolist() for frame in frames] == [ids[:2]] * 5
