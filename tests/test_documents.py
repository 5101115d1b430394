"""The examples in the README, the manual and the notebooks run, and print what they show."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FIGURE = re.compile(r"\w*\d[\w.,-]*")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {"rounding": ["--draws", "3"], "paper": ["--replicates", "2", "--imputations", "2"]}


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def having(pattern):
    return [page for page in PAGES if re.search(pattern, page.read_text(encoding="utf-8"))]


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
            # A draw may differ between processors, so only the wording is compared.
            assert FIGURE.sub("", code) in FIGURE.sub("", printed)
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


def test_the_coverage_study_runs():
    command = [sys.executable, ROOT / "benchmarks" / "intervals.py", "--samples", "3"]
    assert (
        subprocess.run(command, capture_output=True, text=True, check=True).stdout.count("%") == 20
    )
