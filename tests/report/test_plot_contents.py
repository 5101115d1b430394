"""The marks in each plot stand where the data put them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import same_color
from tiny import NEAREST, balances_at, in_classes, line, out_of_reach

import bknn_opt as bk
from bknn_opt.report._canvas import BLUE, RED

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def diagnosed(data, target="y", auxiliaries="x", **options):
    return bk.report.figures(bk.diagnose(data, target, auxiliaries, rng=1, **options))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def y_labels(axes):
    return [text.get_text() for text in axes.get_yticklabels()]


def marks(axes):
    return {each.get_label(): np.asarray(each.get_offsets()) for each in axes.collections}


def test_the_curves_of_the_gap_are_named_gravest_first():
    data = in_classes(a=balances_at(3), b=balances_at(9), c=out_of_reach(), d=balances_at(2))
    figure = diagnosed(data, classes="c", k=2, max_k=6)["gap"]
    assert legend(figure) == [
        "Class c: never reaches zero",
        "Class b: balances only beyond max_k",
        "Class a: balances from k = 3",
        "k = 2",
    ]
    (axes,) = figure.axes
    assert axes.get_xticks().tolist() == [1, 2, 3, 5]
    k, gap = axes.lines[2].get_xydata().T
    assert gap == pytest.approx(np.where(k < 3, 0.5 / balances_at(3)["x"].std(), 0))
    assert legend(diagnosed(balances_at(2))["gap"]) == ["All rows: balances from k = 2"]


def test_feasible_classes_are_shown_largest_first():
    data = in_classes(a=line([1, 4], [2]), b=line([1, 4], [2, 3]))
    panels = diagnosed(data, classes="c")["ranges"].axes
    assert [each.get_title("left") for each in panels] == ["Class b, k = 2", "Class a, k = 2"]


def test_ranges_are_standardised_about_the_wanted_total_with_conflicts_first():
    data = line([1, 2, 3], [5, 6], z=[0, 9, 1, 2, 3], w=[1, 1, 1, 1, 3])
    (axes,) = diagnosed(data, auxiliaries=["z", "x"], weights="w")["ranges"].axes
    assert axes.get_title("left") == "All rows, all donors: conflicts in orange"
    assert y_labels(axes) == ["x", "z"]
    assert [text.get_text() for text in axes.texts] == [
        "wanted 23\nreach 4 to 12",
        "wanted 11\nreach 0 to 36",
    ]
    x, z = axes.lines[:2]
    assert x.get_xdata() == pytest.approx(np.array([-19, -11]) / 4 / data["x"].std())
    assert z.get_xdata() == pytest.approx(np.array([-11, 25]) / 4 / data["z"].std())
    assert same_color([x.get_color(), z.get_color()], [RED, BLUE])


def test_culprits_are_shown_on_the_variable_of_the_proof():
    data = line([1, 2, 3], [2.5, 9, 9.01, 6], u=[0, 9, 1, 2, 3, 3, 2], name=list("abcdefg"))
    (axes,) = diagnosed(data, auxiliaries=["u", "x"], id="name")["culprits"].axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "u")
    found = {label: sorted(points.tolist()) for label, points in marks(axes).items()}
    assert found == {
        "Donors": [[1, 0], [2, 9], [3, 1]],
        "Recipients": [[2.5, 2], [6, 2], [9, 3], [9.01, 3]],
        "Most responsible": [[6, 2], [9, 3], [9.01, 3]],
    }
    # The name of e would overprint that of f.
    assert [text.get_text() for text in axes.texts] == ["f", "g"]
    assert axes.get_title("left") == "Recipients among donors"


def test_a_level_is_spread_about_no_and_yes():
    data = line([1, 2, 3], [2], kind=[*"aab", "z"], c="k")
    (axes,) = diagnosed(data, auxiliaries="kind", classes="c")["culprits"].axes
    assert [text.get_text() for text in axes.get_xticklabels()] == ["no", "yes"]
    assert y_labels(axes) == []
    assert axes.get_title("left") == "Class k"
    assert 0 < abs(marks(axes)["Recipients"][0, 0] - 1) <= 0.15
    assert np.abs(marks(axes)["Donors"][:, 0]).max() <= 0.15


def test_a_cap_that_is_too_low_has_no_plot_of_balance():
    assert diagnosed(line([1, 3], [2, 2, 2]), max_uses=1) == {}


def test_balance_is_shown_for_plain_knn_psi_and_the_draw():
    data = line([0, 4], [1], z=[5, 1, 4])
    result = bk.impute(data, "y", ["x", "z"], k=2, selection="cube", rng=1)
    (axes,) = bk.report.figures(result)["balance"].axes
    assert y_labels(axes) == ["x", "z"]
    found = {label: points[:, 0] for label, points in marks(axes).items()}
    x = data[["x", "z"]] / data[["x", "z"]].std()
    assert found["Plain kNN, expected"] == pytest.approx(x[:2].mean() - x.loc[2])
    assert found["Balanced, expected"] == pytest.approx([0, 0], abs=1e-8)
    assert found["This draw"] == pytest.approx(x.loc[result.donors["donor"][0]] - x.loc[2])
    for points in marks(axes).values():
        assert points[:, 1].round().tolist() == [0, 1]


def test_of_many_variables_the_twenty_worst_balanced_are_shown():
    # The recipient differs from its donor in all but the first two.
    data = pd.DataFrame([[0] * 22, [9] * 22, [0, 0, *[1] * 20]]).add_prefix("v")
    result = bk.impute(data.assign(y=[1, 2, np.nan]), "y", "v0", balance_on=list(data), **NEAREST)
    assert y_labels(bk.report.figures(result)["balance"].axes[0]) == list(data)[2:]


def steps_of(axes):
    """For each curve, the values at a few shares."""
    return [each.get_xdata()[[40, 160, 240, 360]].tolist() for each in axes.lines]


def test_distributions_are_weighted():
    data = line([1, 5, 9], [2, 8], w=[1, 6, 1, 7, 3], kind=[*"abb", None, None])
    result = bk.impute(data, ["y", "kind"], "x", weights="w", **NEAREST)
    figures = bk.report.figures(result)
    amounts, levels = figures["distributions"].axes
    assert amounts.get_title("left") == "y, 2 imputed"
    assert amounts.get_xscale() == "linear"
    assert steps_of(amounts) == [[10, 50, 50, 90], [10, 10, 10, 90]]
    assert y_labels(levels) == ["a", "b"]
    widths = [bar.get_width() for bar in levels.patches]
    assert widths == pytest.approx([1 / 8, 7 / 8, 0.7, 0.3])
    assert [round(bar.get_center()[1]) for bar in levels.patches] == [0, 1, 0, 1]
    assert legend(figures["distributions"]) == ["Observed", "Imputed"]
    assert sum(bar.get_height() for bar in figures["donors"].axes[1].patches) == 2


def test_computed_values_are_plotted_as_written_and_a_wide_range_on_a_log_scale():
    result = bk.impute(line([1, 5, 900], [2, 7]), "y", "x", scale_by="x", **NEAREST)
    (axes,) = bk.report.figures(result)["distributions"].axes
    assert steps_of(axes)[1] == [20, 20, 70, 70]
    assert axes.get_xscale() == "log"


def test_the_twelve_commonest_levels_are_shown():
    kinds = ["a", *np.repeat(list("bcdefghijklm"), 2), None]
    result = bk.impute(line(range(25), [3], kind=kinds), "kind", "x", **NEAREST)
    assert y_labels(bk.report.figures(result)["distributions"].axes[0]) == list("bcdefghijklm")


def test_a_completion_has_twelve_panels_a_figure():
    data = line([1, 5], [2])
    names = [f"y{s}" for s in range(14)]
    data[names] = np.tile(data[["y"]], 14)
    done = bk.complete(data, steps=[bk.Step(names, "x")], **NEAREST)
    figures = bk.report.figures(done)
    assert {name: len(each.axes) for name, each in figures.items()} == {
        "distributions": 12,
        "distributions 2": 2,
        **{f"column {name}": 2 for name in names},
    }
    assert figures["distributions 2"].axes[0].get_title("left") == "y12, 1 imputed"


def test_associations_are_shown_with_the_largest_fall_first():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "z"])
    data["kept"] = data["x"].mask(data.index < 60)
    data["lost"] = -data["z"].mask(data.index < 60)
    done = bk.complete(data, steps=[bk.Step("kept", "x"), bk.Step("lost", "x")], **NEAREST)
    (axes,) = bk.report.figures(done)["associations"].axes
    assert y_labels(axes) == ["lost with z", "kept with x"]
    checks = done.checks.query("check == 'association'")[::-1]
    assert marks(axes)["Among the donors"][:, 0] == pytest.approx(checks["reference"])
    assert marks(axes)["Among the imputed rows"][:, 0] == pytest.approx(checks["value"])
    assert axes.get_xlim()[0] < -1
