"""What the studies report and plot, on tables that can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from tiny import in_classes, line

import bknn_opt as bk
from bknn_opt.study import _simulate
from bknn_opt.study._rounding import recommend

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
DATA = in_classes(a=line([0, 4], [2, 2]), b=line([0, 2, 4], [2]), c=line([0, 4], [2]))


@pytest.fixture(scope="module")
def study():
    """Class a can always balance, b by one of its three donors, and c never."""
    data = DATA.assign(kind=DATA["y"].astype(str).where(DATA["y"].notna()))
    options = {"classes": "c", "k": 3, "tolerances": 0, "draws": 12, "time_limit": None}
    return bk.study.rounding(data, ["y", "kind"], "x", rng=1, **options)


def test_each_method_reports_what_it_can(study):
    table = study.table.query("target == 'y'").set_index("method")
    assert table.index[table["computed"]].tolist() == ["independent", "lottery"]
    assert table.index[table["met"].notna()].tolist() == ["lottery", "exact, 0"]
    assert table.index[table["rounding_share"].notna()].tolist() == ["cube, drop", "cube, LP"]
    assert table["tolerance"].dropna().to_dict() == {"exact, 0": 0}
    assert table[["k_least", "k_most"]].drop_duplicates().to_numpy().tolist() == [[2, 3]]
    assert table["met"][["lottery", "exact, 0"]].tolist() == pytest.approx([4 / 9, 2 / 3])
    assert table["proved"]["exact, 0"] == 1
    # Only class c is left unbalanced: by one standard deviation of x, and by 20 in y.
    assert table["imbalance"]["exact, 0"] == pytest.approx(1 / 3)
    assert table["variance"]["lottery"] == pytest.approx(400 * (2 / 3 + 1))
    assert 0 < table["changed"]["exact, 0"] <= 1
    assert table["changed"]["cube, LP"] == 0
    assert study.table.query("target == 'kind'")["variance"].isna().all()


def test_the_summary_names_each_setting_and_its_flags(study):
    lines = study.summary().splitlines()
    assert "y, k = 2 to 3: 3 classes, 0 infeasible" in lines
    assert study.recommendations["target"].tolist() == ["y", "kind"]
    for flags in study.recommendations["flags"]:
        assert flags.startswith("--k 3 --selection ")
        assert f"Add to bknn impute: {flags}" in lines


def test_the_flags_repeat_what_the_study_had_to_assume():
    options = {"tolerances": [], "draws": 2, "work_limit": 0.25, "time_limit": None, "rng": 1}
    study = bk.study.rounding(line([0, 4], [5]), "y", "x", k="auto", class_sizes=9, **options)
    assert study._flags[2:4].tolist() == [
        "--on-infeasible relax --selection cube",
        "--on-infeasible relax --selection lottery --work-limit 0.25",
    ]
    assert " (chosen automatically), classes of 9 recipients: 1 class, 1 inf" in study.summary()


def test_each_measure_is_plotted_with_two_errors(study):
    table = study.table.query("target == 'y'")
    figures = study.figures()
    for name in ("imbalance", "variance", "bias", "drift", "distance", "seconds"):
        (axes,) = figures[name].axes
        points, _, bars = axes.containers[0].lines
        assert points.get_xdata().astype(float) == pytest.approx(table[name])
        assert points.get_ydata().astype(float) == pytest.approx(range(6))
        assert [text.get_text() for text in axes.get_yticklabels()] == table["method"].tolist()
        assert (axes.get_xscale() == "log") == (name == "seconds")
        if name in ("variance", "bias"):
            widths = [np.ptp(each[:, 0]) for each in bars[0].get_segments()]
            assert widths == pytest.approx(4 * table[f"{name}_se"])
        elif name == "drift":
            ends = np.array([each[:, 0] for each in bars[0].get_segments()])
            assert ends == pytest.approx(table[["drift_low", "drift_high"]].to_numpy())
        else:
            assert not bars


def test_the_frontier_of_a_category_shows_its_imbalance(study):
    for target, measure in (("y", "variance"), ("kind", "imbalance")):
        values = study.table.query("target == @target")[measure]
        (axes,) = study.plot(target).axes
        assert [text.xy[1] for text in axes.texts] == sorted(values)
        assert axes.get_yscale() == "log"
        assert axes.get_ylim()[0] < values.min() <= values.max() < axes.get_ylim()[1]
        assert axes.get_xlim()[0] < 0 < max(text.xy[0] for text in axes.texts) < axes.get_xlim()[1]
        # Labels in one column must not overprint.
        heights = [text.get_position()[1] for text in axes.texts if text.xy[0] == 0]
        assert np.diff(heights).min() > 0.059
    with pytest.raises(bk.InputError, match="'x' is not a target"):
        study.plot("x")


def test_the_advice_quotes_its_figures():
    rows = pd.DataFrame({"method": ["cube, LP", "lottery", "e1", "e2"], "draws": 10, "flags": ""})
    rows = rows.assign(tolerance=[np.nan, np.nan, 0, 1], bias=0, bias_se=0, variance_se=0)
    rows["imbalance"] = [0.4, 0.1, 0, 0]
    assert recommend(rows.assign(variance=np.nan))[1] == (
        "Use the lottery: it has no bias, and cuts the mean imbalance from 0.4 to 0.1."
    )
    assert recommend(rows.assign(variance=[1234, 1111, 999, 999]))[1] == (
        "Use the cube: it has no bias, and the total's variance is 1,230, or 1,110 by lottery."
    )
    method, reason, _ = recommend(rows.assign(variance=[100, 90, 70, 20]))
    assert method == "e2"
    assert "at most 20, against 90 without bias" in reason


def test_a_simulations_measures_follow_their_definitions():
    rng = np.random.default_rng(0)
    truth = np.array([10.0, -2.0, 0.0, 4.0])
    estimates = truth[:, None] + rng.normal(size=(5, 6, 4, 3))
    table = _simulate._measures(estimates, truth).set_index(["parameter", "method"])
    errors = pd.DataFrame((estimates[:, 1, 1] + 2) / 2)
    squares = (errors**2).mean(axis=1)
    variances = errors.var(axis=1)
    assert table.loc[("p10", "PMM")].to_dict() == pytest.approx(
        {
            "RB": errors.mean(axis=None),
            "RB_se": errors.mean(axis=1).sem(),
            "RRMSE": squares.mean() ** 0.5,
            "RRMSE_se": squares.sem() / 2 / squares.mean() ** 0.5,
            "RRIV": variances.mean() ** 0.5,
            "RRIV_se": variances.sem() / 2 / variances.mean() ** 0.5,
        }
    )
    assert table.loc["p90"].isna().all(axis=None)


POPULATION = line([0, 4, 2], []).assign(answers=[1.0, 1.0, 0.0], name=list("abc"))


def simulate(response, data=POPULATION, target="y"):
    options = {"k": 2, "replicates": 3, "imputations": 6, "rng": 1}
    return bk.study.simulate(data, target, "x", response, **options)


def test_a_simulation_sets_the_computed_variance_beside_the_observed_one():
    row = simulate("answers").variance.iloc[0]
    assert row[["flight", "landing", "fallbacks"]].tolist() == pytest.approx([0, 400, 0])
    assert row["stepwise_ratio"] == pytest.approx(400 / row["monte_carlo"])
    assert simulate([0, 1, 1]).variance["fallbacks"][0] == 3
    everyone = simulate(1.0)
    assert (everyone.table.set_index("parameter").loc["total", ["RB", "RRMSE"]] == 0).all(axis=None)
    assert everyone.variance[["formula_ratio", "stepwise_ratio"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"response": [0.5, 0.5]}, "one probability, or 3 of them"),
        ({"response": [0.5, 1.5, -0.1]}, "is no probability in 2 rows"),
        ({"response": lambda data, rng: np.ones(3)}, "must return 3 booleans"),
        ({"response": lambda data, rng: np.ones(2, bool)}, "must return 3 booleans"),
        ({"response": 0.5, "target": "name"}, "'name' must be numeric"),
        ({"response": 0.5, "data": line([0, 4], [2])}, "needs a complete population"),
    ],
)
def test_a_simulation_refuses_what_it_cannot_use(arguments, message):
    with pytest.raises(bk.InputError, match=message):
        simulate(**arguments)
