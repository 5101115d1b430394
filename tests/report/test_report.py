import re

import numpy as np
import pandas as pd
import pytest
from oracles import MU_AUX

import bknn_opt as bk

MARKUP = "<b onclick='x'>$\\oops{$"


def test_a_diagnosis_page_gives_the_verdict_and_remedies_before_its_plots(tmp_path):
    diagnosis = bk.diagnose(bk.datasets.example(infeasible=True), "RMT85", MU_AUX, rng=1)
    bk.report.write(diagnosis, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8").partition("<body>")[2]
    order = ["no k can work", "P85: the recipients total 2,141", "--balance-on CS82", "<img"]
    assert sorted(order, key=page.index) == order
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 3


def test_the_plots_show_the_diagnosis():
    data = bk.datasets.example(infeasible=True)
    diagnosis = bk.diagnose(data, "RMT85", MU_AUX, rng=1)
    figures = bk.report.figures(diagnosis)
    curve = figures["gap"].axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(curve, diagnosis.gaps[["k", "gap"]])
    marked = figures["culprits"].axes[0].collections[-1].get_offsets().tolist()
    assert sorted(marked) == sorted(data.nlargest(10, "P85")[["P85", "P75"]].to_numpy().tolist())
    bars = figures["ranges"].axes[0].lines[:3]
    assert [bar.get_xdata()[1] < 0 for bar in bars] == [True, True, False]


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_users_text_is_escaped(mu):
    mu = mu.rename(columns={"P85": MARKUP}).assign(
        RMT85=(mu["RMT85"] > 99).map({True: MARKUP, False: "no"}),
        c=np.where(mu["REG"] == 7, MARKUP, "rest"),
        name=MARKUP + mu["LABEL"].astype(str),
    )
    options = {"classes": "c", "id": "name", "rules": f'c != "{MARKUP[:9]}"', "k": 1, "rng": 1}
    diagnosis = bk.diagnose(mu, "RMT85", [MARKUP, "CS82"], **options)
    result = bk.impute(mu, "RMT85", [MARKUP, "CS82"], on_infeasible="relax", **options)
    for page in (
        *map(bk.report.html, (diagnosis, result)),
        diagnosis._repr_html_(),
        result._repr_html_(),
    ):
        assert "<b onclick" not in page
        assert "&lt;b onclick" in page


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_several_targets_of_any_kind_are_plotted(mu):
    gaps = mu["RMT85"].isna()
    day = (pd.Timestamp("2020-01-01") + pd.to_timedelta(mu["S82"], "D")).mask(gaps)
    data = mu.assign(
        day=day, kind=mu["REG"].astype("category").mask(gaps), ok=gaps.astype("boolean").mask(gaps)
    )
    data.loc[gaps.idxmax(), MU_AUX] = np.nan
    result = bk.impute(data, ["RMT85", "day", "kind", "ok"], MU_AUX, rng=1)
    figures = bk.report.figures(result)
    assert list(figures) == ["balance", "distributions", "donors"] + [
        f"column {name}" for name in ("RMT85", "day", "kind", "ok")
    ]
    assert len(figures["distributions"].axes) == 4
    bars = figures["donors"].axes[0].patches
    assert sum(bar.get_height() * bar.get_center()[0] for bar in bars) == pytest.approx(85)
    assert "No auxiliary is known" in bk.report.html(result)


@pytest.mark.parametrize(
    ("options", "plots"),
    [
        ({}, 3),
        ({"balance_on": []}, 0),
        ({"rules": "RMT85 < 0"}, 1),
        ({"where": "not missing(RMT85)"}, 0),
    ],
    ids=str,
)
def test_pages_leave_out_plots_with_nothing_to_show(mu, options, plots):
    assert bk.report.html(bk.diagnose(mu, "RMT85", "P85", **options)).count("<img") == plots


def test_only_results_have_a_report(mu):
    plan = bk.calibrate(mu, "RMT85", "P85", rng=1)
    for function in (bk.report.figures, bk.report.html):
        with pytest.raises(bk.InputError, match="not Plan"):
            function(plan)


def test_donors_that_are_all_equally_far_can_be_plotted():
    data = pd.DataFrame({"x": np.arange(40.0), "y": np.arange(40.0)})
    data.loc[5:30:3, "y"] = np.nan
    bars = bk.report.figures(bk.impute(data, "y", "x", rng=1))["donors"].axes[1].patches
    assert sum(bar.get_height() for bar in bars) == 9
