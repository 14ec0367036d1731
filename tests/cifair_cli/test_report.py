import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

import cifair_cli
from cifair_cli._main import main
from tests.helpers.tables import applicants

pytestmark = pytest.mark.xdist_group("report")
MARKUP = r"<img src=x onerror=alert(1)> $\frac$ 東"
PROBE = """<iframe src="report.html" width="420" onload="
  const page = this.contentDocument;
  document.body.textContent = JSON.stringify({
    first: page.body.firstElementChild.innerText, text: page.body.innerText,
    drawn: [...page.images].map(image => image.naturalWidth > 0),
    overflow: page.documentElement.scrollWidth > page.documentElement.clientWidth});
"></iframe>"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    frame = applicants().replace({"male": MARKUP, "Basel": "=1+1"}).rename(columns={"debt": "<i>debt</i>"})
    frame["@who"] = ["=HYPERLINK(1)", "007", "-5"] * 200
    folder = tmp_path_factory.mktemp("report")
    frame.to_csv(folder / "loans.csv", index=False)
    options = {"target": "city", "sensitive": "sex", "ids": ["@who"], "trainer": {"max_epochs": 3}}
    return cifair_cli.fit(folder / "loans.csv", out=folder / "run", **options)


def test_the_page_stands_alone_and_users_text_stays_text(run):
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert html.escape(MARKUP) in page
    assert "<script" not in page
    assert re.findall(r"<\w+ [^>]*?(?:src|href)=(.{6})", page) == ['"data:'] * 4


def test_written_cells_are_not_formulas(run):
    assert main(["predict", str(run.path), str(run.path.parent / "loans.csv"), "--out", str(run.path / "p.csv")]) == 0
    written = pd.read_csv(run.path / "p.csv", dtype=str)
    assert written["'@who"].head(3).tolist() == ["'=HYPERLINK(1)", "007", "-5"]
    assert not written["prediction"].str.startswith("=").any()


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
@pytest.mark.slow
def test_chromium_shows_the_verdict_first_and_draws_every_chart(run, tmp_path):
    (run.path / "probe.html").write_text(PROBE)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--allow-file-access-from-files", "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path}"] + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(["chromium", *flags, (run.path / "probe.html").as_uri()], capture_output=True, timeout=120)
    found = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown.stdout.decode(), re.DOTALL)[1]))
    assert found["first"] == run.summary["verdict_in_words"]
    assert MARKUP in found["text"]
    assert found["drawn"] == [True] * 4
    assert not (found["overflow"])
