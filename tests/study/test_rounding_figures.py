"""The figures of a rounding study and its advice, against plain sums over the draws."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt.report._canvas import BLUE, RED
from bknn_opt.study._rounding import recommend
from bknn_opt.study._rounding_plots import frontier
from bknn_opt.study._rounding_rows import _drift_and_distance, _total

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
DATA = oracles.random_survey(3, 48, 1, missing=0.25)[0].assign(c=np.arange(48) % 2)
OPTIONS = {"weights": "w", "classes": "c", "k": 5, "on_infeasible": "knn", "rng": 1}
N = 16


@pytest.fixture(scope="module")
def plan():
    return bk.calibrate(DATA, "y", "x0", **OPTIONS)


def expected_total(cells):
    given = DATA["w"].to_numpy()[cells["recipient"]] * DATA["y"].to_numpy()[cells["donor"]]
    return (DATA["w"] * DATA["y"]).sum() + cells["probability"] @ given


def test_simulated_variance_and_bias_are_summed_over_the_classes(plan):
    draws = plan.draw_many(N, selection="independent", rng=1)
    totals = pd.DataFrame([(DATA["w"] * d.data["y"]).groupby(DATA["c"]).sum() for d in draws])
    expected = expected_total(plan.probabilities)
    assert totals.var().min() > 1
    squares = (totals - totals.mean()) ** 2
    errors = np.maximum(squares.sem() ** 2, 2 * totals.var() ** 2 / (N - 1))
    assert _total(draws, "y", follows=False, computed=False) == pytest.approx(
        {
            "expected": expected,
            "variance": totals.var().sum(),
            "variance_se": np.sqrt(errors.sum()),
            "bias": totals.sum(axis=1).mean() - expected,
            "bias_se": np.linalg.norm(totals.sem()),
        }
    )


def test_the_cubes_variance_is_the_mean_over_its_paths(plan):
    draws = plan.draw_many(N, selection="cube", rng=1)
    paths = pd.DataFrame([each.variance.loc["y"] for each in draws])
    assert _total(draws, "y", follows=True, computed=False) == pytest.approx(
        {
            "expected": expected_total(plan.probabilities),
            "variance": paths["total"].mean(),
            "variance_se": paths["total"].sem(),
            "rounding_share": paths["landing"].sum() / paths["total"].sum(),
            "bias": 0,
            "bias_se": 0,
        }
    )
    for name in ("flight", "landing", "total"):
        assert draws.variance[name]["y"] == pytest.approx(paths[name].mean())


def test_drift_is_the_mean_product_of_two_different_draws(plan):
    draws = plan.draw_many(N, selection="exact", tolerance=0.01, rng=1)
    cells = plan.probabilities
    drawn = draws.donor_rows[cells["recipient"]].to_numpy() == cells["donor_row"].to_numpy()
    apart = drawn - cells["probability"].to_numpy()
    products = apart @ apart.T / 12
    np.fill_diagonal(products, np.nan)
    square = np.nanmean(products)
    assert square > 0
    # Two errors, and that of a mean over pairs is twice that of its rows' means.
    margin = 2 * 2 * pd.Series(np.nanmean(products, axis=1)).sem()
    assert _drift_and_distance(draws) == pytest.approx(
        {
            "drift": np.sqrt(max(square, 0)),
            "drift_low": np.sqrt(max(square - margin, 0)),
            "drift_high": np.sqrt(square + margin),
            "distance": np.mean([each.donors["distance"].mean() for each in draws]),
        }
    )


def test_what_can_be_computed_is_that_of_the_plan(plan):
    study = bk.study.rounding(DATA, "y", "x0", draws=3, tolerances=[], time_limit=None, **OPTIONS)
    table = study.table.set_index("method")
    cells = plan.probabilities
    psi = cells["probability"]
    given = DATA["w"].to_numpy()[cells["recipient"]] * DATA["y"].to_numpy()[cells["donor"]]
    means = (psi * given).groupby(cells["recipient"]).sum()
    row = table.loc["independent"]
    assert row["variance"] == pytest.approx(psi @ given**2 - means @ means)
    assert row["distance"] == pytest.approx(psi @ cells["distance"] / 12)
    assert row[["recipients", "classes", "draws", "variance_se"]].tolist() == [12, 2, 3, 0]
    lottery = plan.draw(selection="lottery", work_limit=0.5, rng=1).lottery
    stated = table.loc["lottery", ["imbalance", "met", "proved"]].tolist()
    assert stated == pytest.approx(lottery[["imbalance", "chance", "proved"]].mean().tolist())


def advice(lottery, variance=100.0, variance_se=0.0, bias=0.0, bias_se=0.0, draws=10):
    """Beside a cube whose variance is 100. The keywords are about exact selection."""
    rows = pd.DataFrame({"method": ["cube, LP", "lottery", "exact"], "draws": draws})
    rows["flags"] = rows["method"]
    rows["tolerance"] = [np.nan, np.nan, 0.01]
    rows["variance"] = [100.0, lottery, variance]
    rows["variance_se"] = [0, 0, variance_se]
    rows["bias"] = [0, 0, bias]
    rows["bias_se"] = [0, 0, bias_se]
    method, _, flags = recommend(rows)
    assert flags == method
    return method


@pytest.mark.parametrize(
    ("lottery", "exact", "method"),
    [
        (81, {}, "cube, LP"),
        (79, {}, "lottery"),
        (110, {"variance": 49}, "exact"),
        (110, {"variance": 51}, "cube, LP"),
        (60, {"variance": 29}, "exact"),
        (60, {"variance": 31}, "lottery"),
        (100, {"variance": 1, "draws": 9}, "cube, LP"),
        (100, {"variance": 31, "variance_se": 9}, "exact"),
        (100, {"variance": 31, "variance_se": 10}, "cube, LP"),
        (100, {"variance": 13, "bias": -2, "bias_se": 2}, "exact"),
        (100, {"variance": 15, "bias": -2, "bias_se": 2}, "cube, LP"),
    ],
)
def test_a_slower_or_biased_method_must_gain_enough_beyond_its_errors(lottery, exact, method):
    assert advice(lottery, **exact) == method


def test_one_class_that_cannot_balance_is_counted_and_warned_of():
    x = [1, 2, 4, 6, 3, 1, 2, 4, 6, 9]
    data = pd.DataFrame({"x": x, "y": [1, 2, 3, 5, np.nan] * 2, "c": np.arange(10) // 5})
    options = {"classes": "c", "k": 4, "draws": 2, "tolerances": [], "time_limit": None}
    with pytest.warns(bk.ImbalanceWarning, match="Some classes cannot be balanced"):
        study = bk.study.rounding(data, "y", "x", rng=1, **options)
    assert set(study.table["relaxed"]) == {1}


def test_the_frontier_puts_each_method_at_its_departure_and_variance():
    table = pd.DataFrame({"method": ["cube", "exact"], "changed": [0, 3], "variance": [8.0, 2.0]})
    table = table.assign(target="y", k=5, k_least=5, k_most=5, class_size=np.nan)
    table = table.assign(recipients=12, variance_se=[0.5, 0.25])
    (axes,) = frontier(table).axes
    labels = {text.get_text(): (text.xy, text.get_color()) for text in axes.texts}
    assert labels == {"cube": ((0, 8), BLUE), "exact": ((0.25, 2), RED)}
    bars = [each.lines[2][0].get_segments()[0][:, 1].tolist() for each in axes.containers]
    assert bars == [[1.5, 2.5], [7, 9]]
