"""Money as people save it, and what a command leaves behind when it cannot write."""

import platform
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cifair_cli
from cifair_cli import runs
from cifair_reg import FairnessWarning
from datamodules import FileFormat, read_table
from tests.helpers.disks import files_of_at_most
from tests.helpers.exports import import_export
from tests.helpers.marks import without_charts
from tests.helpers.tables import scored

pytestmark = [pytest.mark.usefixtures("folder"), without_charts]


def table_of(folder, *lines, **form):
    (folder / "staff.csv").write_text("\n".join(lines), encoding="utf-8")
    return read_table("staff.csv", FileFormat(**form))


def test_two_currencies_in_a_column_are_an_error_and_two_spellings_of_one_are_not(folder):
    with pytest.raises(ValueError, match=r"'pay' mixes the currencies \$ and ¥"):
        table_of(folder, "sex;pay", "f;$500", "m;¥70000", "f;$600")
    assert table_of(folder, "sex;pay", "f;$500", "m;700 USD", "f;600")["pay"].tolist() == [500, 700, 600]


def workbook_of(*cells, **options):
    """Above the header, the same column holds a sum in pounds."""
    book = openpyxl.Workbook()
    for line, (pay, number_format) in enumerate([(9000, "£0"), ("pay", "General"), *cells], 1):
        book.active.append([pay] if line == 1 else [pay, "sex", "age"] if line == 2 else [pay, "fm"[line % 2], line])
        book.active.cell(line, 1).number_format = number_format
    book.save("staff.xlsx")
    return read_table("staff.xlsx", **options)["pay"].tolist()


@pytest.mark.parametrize(
    ("other", "name"),
    [('#,##0.00 "€"', "€"), ("[$EUR] 0", "€"), (r"0\ \€", "€"), ("0 [$kr-41D]", "kr"), ("[$R$-416] 0", r"R\$")],
)
def test_two_currencies_in_the_formats_of_a_workbooks_amounts_are_an_error(other, name):
    cells = (500, '"$"#,##0'), (600, "[$$-409]0"), (700, "[$USD] 0"), (800, other)
    with pytest.raises(ValueError, match=rf"'pay' mixes the currencies \$ and {name},"):
        workbook_of(*cells)
    for as_what in ("as_text", "categorical"):
        assert workbook_of(*cells, **{as_what: ["pay"]}) == ["500", "600", "700", "800"]


@pytest.mark.parametrize("plain", ["General", "[$-409]#,##0", r"#,##0\ _€", '0 "heures"', "[$$-409]0"])
def test_one_currency_in_a_workbooks_formats_changes_no_amount(plain):
    amounts = [65.432, -1250, 1e-5, 0]
    assert workbook_of((7, plain), *((one, '"$"#,##0') for one in amounts)) == [7, *amounts]


@pytest.mark.parametrize("other", ["1", "0.25"])
def test_a_point_that_may_separate_thousands_gets_a_notice(folder, other):
    lines = "sex,pay,other", f"f,65.432 €,{other}", f"m,70.100 €,{other}"
    with pytest.warns(FairnessWarning, match="point in '65.432 €' as a decimal mark"):
        table_of(folder, *lines)
    assert table_of(folder, *lines, decimal=",")["pay"].tolist() == [65_432, 70_100]


@pytest.mark.parametrize(("first", "rows"), [(",EUR", 40), ("text,(net)", 40), ("f/m,1000 €", 40), ("x,refused", 41)])
def test_a_row_of_units_above_a_single_column_of_numbers_is_skipped(folder, first, rows):
    table = table_of(folder, "sex,pay", first, *(f"{'fm'[row % 2]},{900 + row}" for row in range(40)))
    assert (len(table), table["pay"].mean()) == (rows, 919.5)


def test_an_infinite_score_is_not_only_called_missing():
    with pytest.raises(ValueError, match="infinite: 'score' in 1 of"):
        cifair_cli.audit(scored(100).assign(score=[np.inf, *range(99)]), prediction="score", sensitive="sex")


def test_grades_keep_their_order_across_shards_that_lack_some(folder):
    def save(name, grades, order):
        pd.DataFrame({"grade": pd.Categorical(grades, order, ordered=True)}).to_parquet(f"{name}.parquet")

    save(0, ["high", "low", None], ["low", "high"])
    save(1, ["mid", "high"], ["low", "mid", "high"])
    assert read_table(folder)["grade"].cat.codes.tolist() == [2, 0, -1, 1, 2]
    save(2, ["low"], ["high", "low"])
    with pytest.raises(ValueError, match="disagree on the order of 'grade'"):
        read_table(folder)


def test_a_folder_that_cannot_be_written_is_found_before_any_work(folder):
    (folder / "file").touch()
    with pytest.raises(OSError, match=r"Cannot write file/run.*Choose another"):
        cifair_cli.audit("no such file.csv", prediction="score", sensitive="sex", out="file/run")


def test_what_a_killed_writer_left_is_removed_and_never_published(folder):
    ended = subprocess.Popen([sys.executable, "-c", ""])
    ended.wait()
    (folder / f".out.csv.{platform.node()}.{ended.pid}.partial").touch()
    runs.write_csv([scored(5)], folder / "out.csv")
    with runs.building(folder / "run", runs.Work("fit"), overwrite=False) as (partial, _):
        (partial / ".model.pt.123.partial").touch()
    assert sorted(path.name for path in folder.rglob("*")) == ["out.csv", "run"]


def test_an_export_says_what_it_clips_and_a_failed_write_is_an_ordinary_error(folder):
    frame = scored(1500)
    options = {"target": "approved", "sensitive": "sex", "hide_sensitive": True, "min_ratio": 0.9, "threshold": 0.5}
    run = cifair_cli.repair(frame, prediction="score", exogenous="sex", **options)
    with pytest.warns(UserWarning, match="clipped.*'income': 3"):
        import_export(run.export("served"))["predict"](frame[:3].assign(income=1e7))
    with files_of_at_most(2000), pytest.raises(OSError, match=r"Could not write .*model\.pt2"):
        run.export("small")
    assert not list(folder.glob("small*"))
