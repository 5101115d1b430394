"""The words and tables of a report's page."""

import html
import re

import numpy as np
import pytest
from tiny import NEAREST, balances_at, in_classes, line, out_of_reach

import bknn_opt as bk
from bknn_opt.report import _page

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


class Page:
    def __init__(self, result, **options):
        self.text = html.unescape(bk.report.html(result, **options))
        self.tone, self.headline = re.search(r'<h1 class="(\w+)">(.*)</h1>', self.text).groups()
        self.setup = dict(re.findall(r"<span><b>(.*?)</b> (.*?)</span>", self.text))
        self.headings = re.findall("<h2>(.*)</h2>", self.text)

    def table(self, heading):
        """Its cells as text, by column."""
        part = self.text.split(f"<h2>{heading}</h2>")[1].split("</table>")[0]
        part = re.sub("</?a.*?>", "", part)
        rows = [re.findall("<t[hd].*?>(.*?)</t", row) for row in re.findall("<tr>.*", part)]
        return {name: cells for name, *cells in zip(*rows, strict=True)}


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr(_page, "_general_figures", lambda *given, **named: {})
    monkeypatch.setattr(_page.SignOff, "figures", lambda self: {})


def test_the_setup_lists_the_options_that_were_given():
    data = in_classes(a=balances_at(2), b=balances_at(2)).assign(w=2)
    plain = {"Target": "y", "Auxiliaries": "x", "k": "auto", "Seed": "1"}
    page = Page(bk.diagnose(data, "y", "x", rng=1))
    assert (page.tone, page.setup) == ("good", plain)
    options = {"weights": "w", "classes": "c", "merge": [["a", "b"]], "exclude": [3], "k": 2}
    options |= {"where": "x < 99", "rules": ["y > 0", "y > 1"], "distance": "predictive"}
    assert Page(bk.diagnose(data, "y", "x", balance_on=[], rng=1, **options)).setup == plain | {
        "Balanced on": "nothing",
        "Weights": "w",
        "Classes": "c",
        "Merged": "a, b",
        "Excluded": "3",
        "Where": "x < 99",
        "Rules": "y > 0; y > 1",
        "Distance": "predictive",
        "k": "2",
    }
    assert Page(bk.diagnose(data, "y", "x", balance_on="x")).setup["Balanced on"] == "x"


def test_a_diagnosis_lists_the_infeasible_classes_first_with_their_evidence():
    data = in_classes(a=balances_at(2), b=out_of_reach(), c=balances_at(3), d=out_of_reach(4))
    page = Page(bk.diagnose(data, "y", "x", classes="c", k=2, rng=1), notes=["Read as Latin-1"])
    assert page.tone == "bad"
    assert page.table("Classes")["Class"] == ["b", "c", "d", "a"]
    assert page.table("Classes")["Smallest k"] == ["", "3", "", "2"]
    assert page.table("Variables in conflict")["Recipients' total"] == ["10", "20", "8"]
    assert "Reason" not in page.table("Recipients responsible")
    assert re.findall("<h3>Class (.)", page.text) == ["b", "b", "d", "c"]
    assert "<li>Read as Latin-1</li>" in page.text
    assert " in a class, " in page.text
    alone = Page(bk.diagnose(out_of_reach(), "y", "x", rng=1))
    assert "<h3>" not in alone.text
    assert " in a class, " not in alone.text
    assert "The file" not in alone.headings


def test_an_imputation_leads_with_its_largest_gap():
    data = in_classes(a=line([0, 2], [1]), b=line([0, 8, 50], [4]), c=line([0, 2], [2]))
    options = {"classes": "c", "k": 2, "selection": "cube", "rng": 1}
    page = Page(bk.impute(data, "y", "x", **options))
    assert page.headline == (
        "Imputed 3 rows of 10. The largest standardised gap of this draw is 1. The checks of "
        "plausibility passed."
    )
    assert page.tone == "good"
    assert page.table("Balance, largest gaps first")["Class"] == ["a", "b", "c"]
    assert "Balance over all classes" not in page.headings

    result = bk.impute(data, "y", "x", overall=True, **options)
    gap = abs(data["x"][result.donors["donor"]].sum() - 7) / 3 / data["x"].std()
    page = Page(result)
    assert f" Over all classes, this draw's largest gap is {gap:.2g}. " in page.headline
    assert page.headings.index("Balance over all classes") < page.headings.index("Classes")


@pytest.mark.parametrize("overall", [False, True])
def test_an_imputation_without_balance_says_so_first(overall):
    data = in_classes(a=out_of_reach(), b=out_of_reach())
    page = Page(bk.impute(data, "y", "x", classes="c", overall=overall, **NEAREST))
    assert page.headline.startswith("Imputed 2 rows of 14. Balance is infeasible in 2 classes.")
    assert page.tone == "weak"


def test_a_page_claims_no_balance_and_no_checks_where_there_are_none():
    assert Page(bk.impute(line([1, 2], []), "y", "x")).headline == "Imputed 0 rows of 2."


@pytest.mark.parametrize("classes", [50, 52])
def test_a_table_stops_at_fifty_rows(classes):
    data = line([1] * classes, [1], c=[*np.arange(classes) + 1000.5, 1000.5])
    page = Page(bk.diagnose(data, "y", "x", classes="c"))
    assert page.table("Classes")["Class"] == [f"{1000.5 + n}" for n in range(50)]
    assert re.findall(r"And (\d+) more rows", page.text) == ["2"] * (classes > 50)


def test_a_completion_lists_every_column_and_its_failed_checks_first():
    data = line([1, 50], [2] * 12)
    data = data.assign(z=data["x"].mask(data.index == 5), **{f"v{n}": 1 for n in range(50)})
    done = bk.complete(data, steps=[bk.Step("z", "x"), bk.Step("y", "x")], **NEAREST)
    page = Page(done)
    assert page.headline == (
        "Filled 13 cells in 2 columns of 14 rows, in 1 sweep. 1 check of plausibility failed."
    )
    assert page.tone == "weak"
    assert page.table("Columns")["Column"] == list(data)
    assert page.table("Checks of plausibility, failures first")["Passed"][:2] == ["no", "yes"]
    assert Page(bk.complete(data, steps=[bk.Step("z", "x")], rng=1)).tone == "good"
