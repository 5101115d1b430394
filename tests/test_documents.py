"""The examples in the README, the manual and the notebooks run, and print what they show."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy import stats

import bknn_opt as bk

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
DONORS = re.compile(r"Donors: (\d+), each used at most (\d+) times")
BALANCE = re.compile(r"gap (\S+), for (\w+) \(recipients total (\S+), their donors (\S+)\)")
COVERAGE = re.compile(
    r"^\| (.+) \| ([\d.]+)% \| ([\d.]+)% \| ([\d.]+|Both are 0) \|$", re.MULTILINE
)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {
    "rounding": ["--draws", "3", "--work-limit", "0.1"],
    "paper": ["--replicates", "2", "--imputations", "2"],
}


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def having(pattern):
    return [page for page in PAGES if re.search(pattern, page.read_text(encoding="utf-8"))]


def without_the_draw(text):
    """A draw may differ between processors. Its figures are checked for sense, and masked."""
    data = bk.datasets.example()
    lacking = data["RMT85"].isna()
    for donors, most in DONORS.findall(text):
        assert lacking.sum() / int(most) <= int(donors) <= lacking.sum() + 1 - int(most)
    for gap, name, *totals in BALANCE.findall(text):
        wanted, achieved = (float(each.replace(",", "")) for each in totals)
        assert wanted == data[name][lacking].sum()
        unit = lacking.sum() * data[name].std()
        assert float(gap) == pytest.approx(abs(achieved - wanted) / unit, rel=0.05)
    return BALANCE.sub("<balance>", DONORS.sub("<donors>", text))


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
@pytest.mark.parametrize("page", having("```python"), ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
    assert "bk" in names


@pytest.mark.parametrize("page", having("\nbknn "), ids=lambda page: page.name)
def test_command_examples(page, bknn):
    printed, ran = None, 0
    for language, code in blocks(page):
        if language == "console":
            assert f"\n{without_the_draw(code)}" in f"\n{without_the_draw(printed)}"
        printed = None
        for line in code.replace("\\\n", "").splitlines():
            if language == "sh" and line.startswith("bknn "):
                words = shlex.split(line, comments=True)[1:]
                status = 3 if words[:2] == ["diagnose", "large.csv"] else 0
                printed, ran = bknn(*words, *SMALL.get(words[1], []), status=status).stdout, ran + 1
    assert ran


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("BKNN_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    assert any("image/png" in each.get("data", {}) for each in outputs)


def coverage_table(text):
    rows = [(*row[:3], row[3].replace("Both are 0", "1")) for row in COVERAGE.findall(text)]
    return [row[0] for row in rows], np.array([row[1:] for row in rows], float).T


def test_a_short_coverage_study_agrees_with_the_manual():
    n, script = 50, ROOT / "benchmarks" / "intervals.py"
    command = [sys.executable, script, "--samples", str(n), "--jobs", "1"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    names, found = coverage_table(printed)
    manual, shown = coverage_table((ROOT / "docs" / "standard-errors.md").read_text("utf-8"))
    assert names == manual
    # Each bound fails by chance about once in 10,000. A printed 0% or 100% is not a certainty.
    hits, chance = np.round(found[:2] * n / 100), np.clip(shown[:2] / 100, 0.003, 0.997)
    low, high = stats.binom.interval(1 - 1e-4, n, chance)
    assert ((low <= hits) & (hits <= high)).all(), printed
    errors = np.sqrt(n * (chance * (1 - chance)).sum(axis=1))
    assert (np.abs((hits - n * chance).sum(axis=1)) <= 4 * errors).all(), printed
    valid = np.array([not name.startswith("Not valid") for name in names])
    assert (shown[0, valid] >= 93).all()
    # A ratio of two standard deviations, each from n values, has a log error of about 1/√n.
    drift = np.log(found[2] / shown[2]) * np.sqrt(n)
    assert np.abs(drift).max() <= 4, printed
    assert abs(drift.mean()) <= 4 / np.sqrt(len(names)), printed
