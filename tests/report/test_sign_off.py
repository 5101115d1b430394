"""What a reviewer gets: the first screen, each column against its predictor, and the records."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from oracles import MU_AUX, firms
from tiny import NEAREST, line

import bknn_opt as bk
from bknn_opt._wording import percent, rounded
from bknn_opt.report import _sign_off
from bknn_opt.report._sign_off import SignOff

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def texts(table):
    return [[cell.text for cell in row] for row in table.rows]


def words_of(page):
    return html.unescape(re.sub("<style>.*</style>|<[^>]*>", " ", page, flags=re.S))


@pytest.fixture
def readings():
    """y is curved in one column, and has a weaker straight relation with another."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 3)), columns=["idle", "weak", "curved"])
    data["y"] = (2 * data["curved"] ** 2 + 0.5 * data["weak"]).mask(data.index % 4 == 0)
    return data


def test_a_column_is_drawn_against_the_predictor_that_tells_most(readings):
    result = bk.impute(readings, "y", ["idle", "weak", "curved"], rng=1)
    axes = bk.report.figures(result)["column y"].axes[0]
    assert axes.get_title("left") == "y against curved"
    marks = {each.get_label(): each.get_offsets().tolist() for each in axes.collections}
    for label, rows in (("Observed", ~result.imputed["y"]), ("Imputed", result.imputed["y"])):
        assert marks[label] == result.data.loc[rows, ["curved", "y"]].to_numpy().tolist()
    assert str(result.influential["recipient"][0]) in [each.get_text() for each in axes.texts]


def test_a_predictor_that_the_recipients_answered_beats_one_that_was_imputed_with_it(readings):
    rng = np.random.default_rng(1)
    data = readings.assign(again=readings["y"] + 0.3 * rng.normal(size=600))
    (_, section) = SignOff(bk.complete(data, rng=1)).sections()
    assert section.tables[-1].columns[3] == "curved"


def test_a_category_is_drawn_as_weighted_shares_by_its_predictor():
    kind = [*"aab", *"bbb", None, None, None]
    data = pd.DataFrame({"g": [*"uuuvvv", *"uvv"], "kind": kind, "w": [1, 1, 2, *[1] * 6]})
    result = bk.impute(data, "kind", "g", weights="w", **NEAREST)
    axes = bk.report.figures(result)["column kind"].axes[0]
    heights = [bar.get_height() for bar in axes.patches]
    is_a = float(result.data["kind"][6] == "a")
    assert heights == pytest.approx([0.5, 0, 0.5, 1, is_a, 0, 1 - is_a, 1])
    assert [each.get_text() for each in axes.texts] == ["3", "3", "1", "2"]


def test_extreme_records_are_the_unusual_the_highest_and_the_lowest():
    data = line(range(100), [10, 50, 90], z=[*range(100), 10, 95, 90])
    result = bk.impute(data, "y", "x", **NEAREST)
    (section,) = SignOff(result).sections()
    assert [(row[0], row[2], row[-1]) for row in texts(section.tables[-1])] == [
        ("102", "900", "highest"),
        ("100", "100", "lowest"),
    ]
    # The rule gives row 101 a value that is far too low for its z.
    result = bk.impute(data, "y", ["z", "x"], rules="y <= 10 * x", **NEAREST)
    (section,) = SignOff(result).sections()
    assert texts(section.tables[-1])[0] == ["101", "50", "500", "95", "770 to 970", "unusual"]


def test_the_first_screen_puts_warnings_first_and_every_link_has_its_anchor():
    _, data = firms(2, giant=4)
    data = data.assign(
        name=data.index.map("F{}".format),
        v=pd.Series((data.index % 29.0) ** 3).mask(data.index > 150),
    )
    page = bk.report.html(bk.complete(data, id="name", rng=1), warnings=["A column was not read"])
    first = words_of(page.split("<h2>What to look at</h2>")[1].split("<h2>")[0])
    order = ["Row F0 lies beyond its donors", "A column was not read", "That moves the total by"]
    assert sorted(order, key=first.index) == order
    links = re.findall('href="#(.*?)"', page)
    anchors = re.findall(' id="(.*?)"', page)
    assert "record-0" in links
    assert set(links) <= set(anchors)
    assert len(set(anchors)) == len(anchors)


def test_records_show_their_completed_values_with_the_imputed_ones_marked():
    data = line([1000, 2000, 4000], [2100], year=[1999, 2001, 2003, 2001], name=list("abcd"))
    records = SignOff(bk.impute(data, "y", ["x", "year"], id="name", **NEAREST)).records()
    assert records.columns == ["Record", "x", "y", "year"]
    assert texts(records) == [["b", "2,000", "20,000", "2001"], ["d", "2,100", "20,000", "2001"]]
    assert [[cell.style for cell in row] for row in records.rows] == [
        [""] * 4,
        ["", "", "imputed", ""],
    ]


def test_of_very_many_columns_those_with_a_failed_check_get_the_sections(monkeypatch):
    monkeypatch.setattr(_sign_off, "_MOST_SECTIONS", 1)
    data = line(range(1, 61), [30.1, 10.1])
    data.insert(0, "sound", data["y"])
    data.loc[29, "y"] *= 1000
    sign_off = SignOff(bk.impute(data, ["sound", "y"], "x", **NEAREST))
    assert ([each.heading.text for each in sign_off.sections()], sign_off.left_out) == (["y"], 1)


def test_pages_have_no_names_from_the_code_and_no_exponents(mu):
    setup = {"classes": "REG", "on_infeasible": "relax", "selection": "exact", "rng": 1}
    imputation = bk.impute(mu[mu["REG"] < 3], "RMT85", MU_AUX, **setup)
    diagnosis = bk.diagnose(bk.datasets.example(infeasible=True), "RMT85", MU_AUX, rng=1)
    for result in (imputation, diagnosis, bk.complete(mu, id="LABEL", rng=1)):
        page = re.sub("<code>.*?</code>", "", bk.report.html(result))
        assert not re.findall(r"\de[-+]\d", words_of(page))
        assert not [each for each in re.findall("<t[hd]>(.*?)<", page) if "_" in each]


def test_a_gap_that_never_closes_stands_clear_of_the_line_of_balance():
    data = line([*range(1, 101), 1e4], [1e4 + 0.01])
    (axes,) = bk.report.figures(bk.diagnose(data, "y", "x", rng=1))["gap"].axes
    curve, balance = axes.lines
    assert 0 < curve.get_ydata()[-1] < 1e-4
    heights = (axes.transScale + axes.transLimits).transform(
        [(1, curve.get_ydata()[-1]), (1, balance.get_ydata()[0])]
    )[:, 1]
    assert heights[0] - heights[1] > 0.15
    assert axes.texts[0].get_text() == f"still {rounded(curve.get_ydata()[-1], 2)}"


def test_a_strained_diagnosis_shows_who_pays_and_who_is_the_cause():
    _, data = firms(2, giant=4)
    diagnosis = bk.diagnose(data, "y", "size", rng=1)
    figures = bk.report.figures(diagnosis)
    nearest, expected = figures["strain"].axes[0].collections[0].get_offsets().sum(axis=0)
    assert [expected, nearest] == pytest.approx(
        diagnosis.strain.loc[0, ["expected", "nearest"]].tolist()
    )
    assert "0" in [each.get_text() for each in figures["culprits"].axes[0].texts]
    page = bk.report.html(diagnosis)
    assert '<h1 class="weak">Feasible, but at a price.' in page
    assert "--scale-by size" in page


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1234567.0, "1,230,000"),
        (7.9419e-07, "0.000000794"),
        (-0.09996, "-0.1"),
        (999.7, "1,000"),
        (5e-79, "0"),
    ],
)
def test_figures_are_rounded_without_exponents(value, text):
    assert rounded(value) == text


def test_small_shares_keep_a_digit():
    assert [percent(each) for each in (1.59, 0.042, 0.0004, 1e-6)] == [
        "159%",
        "4.2%",
        "0.04%",
        "under 0.01%",
    ]
