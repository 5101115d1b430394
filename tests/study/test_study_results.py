"""What the studies report and plot, on tables that can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from tiny import in_classes, line

import bknn_opt as bk
from bknn_opt.study import _simulate

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
DATA = in_classes(a=line([0, 4], [2, 2]), b=line([0, 2, 4], [2]), c=line([0, 4], [2]))


@pytest.fixture(scope="module")
def study():
    """Class a can always balance, b by one of its three donors, and c never."""
    data = DATA.assign(kind=DATA["y"].astype(str).where(DATA["y"].notna()))
    options = {"classes": "c", "k": 3, "tolerances": 0, "draws": 12, "time_limit": None}
    return bk.study.rounding(data, ["y", "kind"], "x", rng=1, **options)


def test_each_method_reports_what_it_can(study):
    table = study.table.query("target == 'y' and k == 3").set_index("method")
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


def test_the_summary_names_each_setting_and_ends_with_one_advice_for_each_target(study):
    lines = study.summary().splitlines()
    assert "y, k = 2 to 3: 3 classes, 0 infeasible" in lines
    assert study.recommendations["target"].tolist() == ["y", "kind"] * 2
    best = study.recommendations.query("best")
    assert sorted(best["target"]) == ["kind", "y"]
    advice = [line for line in lines if line.startswith(("Advice", "Add to"))]
    assert advice == [line for line in lines[-5:] if line]
    for row in best.itertuples():
        assert f"Add to bknn impute: {row.flags}" in advice
        assert any(f"for {row.target}" in line and line.endswith(row.reason) for line in advice)
    (smaller,) = (line for line in lines if "trades this variance for fewer donors" in line)
    assert "a recipient: 2.2 at k = 2 to 3; " in smaller


def test_the_flags_repeat_what_the_study_had_to_assume():
    options = {"tolerances": [], "draws": 2, "work_limit": 0.25, "time_limit": None, "rng": 1}
    study = bk.study.rounding(line([0, 4], [5]), "y", "x", k="auto", class_sizes=9, **options)
    assert study._flags[2:4].tolist() == [
        "--on-infeasible relax --selection cube",
        "--on-infeasible relax --selection lottery --work-limit 0.25",
    ]
    assert " (chosen automatically), classes of 9 recipients: 1 class, 1 inf" in study.summary()


def test_each_measure_is_plotted_with_two_errors(study):
    table = study.table.query("target == 'y' and k == 3")
    figures = study.figures()
    for name in ("imbalance", "variance", "bias", "drift", "distance", "seconds"):
        (axes,) = figures[name].axes
        points, _, bars = axes.containers[0].lines
        assert points.get_xdata().astype(float) == pytest.approx(table[name])
        assert points.get_ydata().astype(float).round() == pytest.approx(range(6))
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


@pytest.mark.parametrize("target", ["y", "kind"])
def test_the_picture_has_the_methods_and_the_frontier_on_the_same_axes(study, target):
    def upwards(rows):
        """A category has no total, so its imbalance is shown."""
        error = rows["variance"] + rows["bias"] ** 2
        return rows["squared_gap"], error if target == "y" else rows["imbalance"]

    table, frontier = (
        each[each["target"] == target].query("k == 3") for each in (study.table, study.frontier)
    )
    figure = study.plot(target)
    assert len(figure.axes) == 4
    for axes, methods, curve in zip(figure.axes, upwards(table), upwards(frontier), strict=False):
        points = np.array([each.lines[0].get_xydata()[0] for each in axes.containers])
        assert points == pytest.approx(np.column_stack([table["departure"], methods]))
        assert [each.get_label() for each in axes.containers] == table["method"].tolist()
        limits = [each.lines[2][0].get_segments()[0][:, 0] for each in axes.containers]
        assert limits == pytest.approx(table[["departure_low", "departure_high"]].to_numpy())
        starts = [each.get_xydata()[0] for each in axes.lines if "frontier" in each.get_label()]
        assert starts == pytest.approx(np.column_stack([frontier["departure"], curve]))
        assert axes.get_ylim()[0] < methods.min() <= methods.max() < axes.get_ylim()[1]
        assert axes.get_xlim()[0] < 0 < table["departure_high"].max() < axes.get_xlim()[1]
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert legend == [
        *table["method"],
        "frontier, proved to 1%",
        "the frontier's effect on the target",
    ]
    with pytest.raises(bk.InputError, match="'x' is not a target"):
        study.plot("x")


@pytest.mark.parametrize(("slack", "label"), [(1.009, "proved to 1%"), (1.011, "best found")])
def test_a_frontier_is_drawn_as_proved_only_near_its_bound(study, slack, label):
    frontier = study.frontier.assign(proved=False, bound=study.frontier["bound"] / slack)
    lines = replace(study, frontier=frontier).plot().axes[0].lines
    labels = {each.get_label() for each in lines if "frontier" in each.get_label()}
    assert labels == {f"frontier, {label}"}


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
