"""The figures of a rounding study and its advice, against plain sums over the draws."""

from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
from tiny import line

import bknn_opt as bk
from bknn_opt._results.base import record_of
from bknn_opt.study._rounding_rows import _departure, _drift_and_distance, _squared_gap, _total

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
    draws = plan.draw_many(N, selection="exact", tolerance=0.2, rng=1)
    totals = pd.DataFrame([(DATA["w"] * d.data["y"]).groupby(DATA["c"]).sum() for d in draws])
    expected = expected_total(plan.probabilities)
    assert totals.var().min() > 1
    squares = (totals - totals.mean()) ** 2
    errors = np.maximum(squares.sem() ** 2, 2 * totals.var() ** 2 / (N - 1))
    assert _total(draws, "y", computed=False) == pytest.approx(
        {
            "rounding_share": np.nan,
            "expected": expected,
            "variance": totals.var().sum(),
            "variance_se": np.sqrt(errors.sum()),
            "bias": totals.sum(axis=1).mean() - expected,
            "bias_se": np.linalg.norm(totals.sem()),
        },
        nan_ok=True,
    )


def test_the_cubes_variance_is_the_mean_over_its_paths(plan):
    draws = plan.draw_many(N, selection="cube", rng=1)
    paths = pd.DataFrame([each.variance.loc["y"] for each in draws])
    assert _total(draws, "y", computed=False) == pytest.approx(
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


def test_where_auto_leaves_a_class_to_the_cube_that_class_adds_its_paths_and_no_bias():
    plan = bk.calibrate(DATA, "y", "x0", **OPTIONS)
    sizes = plan.classes["recipients"]
    assert sizes.min() < sizes.max()
    draws = plan.draw_many(N, exact_limit=int(sizes.min()), tolerance=0.01, rng=1)
    small = DATA["c"] == sizes.idxmin()
    totals = pd.Series([(DATA["w"] * each.data["y"])[small].sum() for each in draws])
    large = [run.records[sizes.argmax()].selected.draw for run in record_of(draws)]
    paths = np.mean([each.flight + each.landing for each in large])
    fractional = plan.fractional().query("c == @sizes.idxmin()")
    found = _total(draws, "y", computed=False)
    assert found["variance"] == pytest.approx(totals.var() + paths)
    assert found["bias"] == pytest.approx(
        totals.mean() - fractional["y"] @ fractional["fractional_weight"]
    )


def test_the_squared_gap_is_measured_from_the_totals_under_psi(plan):
    def squares(draws):
        tables = [each.balance.set_index("class") for each in draws]
        recipients = DATA[DATA["y"].isna()].groupby("c")["w"].sum()
        unit = recipients * DATA.groupby("c")["x0"].std()
        return pd.Series([(((t["achieved"] - t["expected"]) / unit) ** 2).mean() for t in tables])

    exact = plan.draw_many(N, selection="exact", tolerance=0, rng=1)
    assert _squared_gap(record_of(exact), computed=False) == pytest.approx(
        {"squared_gap": squares(exact).mean(), "squared_gap_se": squares(exact).sem()}
    )
    for selection in ("independent", "cube", "lottery"):
        draws = plan.draw_many(60, selection=selection, rng=1)
        found = _squared_gap(record_of(draws), computed=selection != "cube")["squared_gap"]
        simulated = squares(draws)
        assert found == pytest.approx(simulated.mean(), abs=4 * simulated.sem())


def test_a_rare_far_donor_counts_in_the_squared_gap_even_if_no_draw_took_it():
    data = line([0, 1000], [1])
    draws = bk.calibrate(data, "y", "x", k=2, rng=1).draw_many(N, selection="cube", rng=1)
    assert (draws.donor_rows == 0).all(axis=None)
    assert _squared_gap(record_of(draws), computed=False) == pytest.approx(
        {"squared_gap": 999 / data["x"].var(), "squared_gap_se": 0}
    )


@pytest.mark.parametrize(("donors", "truth"), [([-1, 0, 1], 2 / 3 / 4), ([-1, 1], 0)])
def test_the_departure_lies_between_its_limits(donors, truth):
    """Each recipient is a class. Only the first, with a quarter of the weight, can be repaired."""
    data = pd.concat([line(donors, [0]).assign(c=0, w=1), line([-1, 1], [0]).assign(c=1, w=3)])
    plan = bk.calibrate(data.reset_index(), "y", "x", classes="c", weights="w", k=3, rng=1)
    found = _departure(record_of(plan.draw_many(150, selection="exact", tolerance=0, rng=1)))
    assert found["departure_low"] <= truth <= found["departure_high"] <= truth + 0.04
    assert found["departure"] == pytest.approx(truth, abs=0.025)


def test_changes_that_cancel_on_average_are_not_taken_for_departure():
    """Here a "repair" only replaces one independent draw by another."""
    plan = bk.calibrate(line([-1, 1], [0, 0]), "y", "x", k=2, rng=1)
    runs = record_of(plan.draw_many(20, selection="cube", rng=1))
    rng = np.random.default_rng(0)

    def redrawn(run):
        (record,) = run.records
        before, after = rng.integers(2, size=(2, 2))
        draw = record.selected.draw._replace(slots=after)
        selected = replace(record.selected, draw=draw, before=before)
        return replace(run, records=(record.drawn(selected),))

    found = pd.DataFrame([_departure([*map(redrawn, runs)]) for _ in range(100)])
    # Taken at face value, 20 draws would show E|mean| = √(2/π · 0.5/20) = 0.126.
    assert found["departure"].mean() < 0.09
    assert (found["departure_low"] == 0).mean() > 0.9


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
    table = study.table.query("k == 5").set_index("method")
    cells = plan.probabilities
    psi = cells["probability"]
    given = DATA["w"].to_numpy()[cells["recipient"]] * DATA["y"].to_numpy()[cells["donor"]]
    means = (psi * given).groupby(cells["recipient"]).sum()
    row = table.loc["independent"]
    assert row["variance"] == pytest.approx(psi @ given**2 - means @ means)
    assert row["distance"] == pytest.approx(psi @ cells["distance"] / 12)
    donors = 1 / (psi**2).groupby(cells["recipient"]).sum()
    assert row["effective_donors"] == pytest.approx(donors.mean())
    assert row[["recipients", "classes", "draws", "variance_se"]].tolist() == [12, 2, 3, 0]
    lottery = plan.draw(selection="lottery", work_limit=0.5, rng=1).lottery
    stated = table.loc["lottery", ["imbalance", "met", "proved"]].tolist()
    assert stated == pytest.approx(lottery[["imbalance", "chance", "proved"]].mean().tolist())


def test_one_class_that_cannot_balance_is_counted_and_warned_of():
    x = [1, 2, 4, 6, 3, 1, 2, 4, 6, 9]
    data = pd.DataFrame({"x": x, "y": [1, 2, 3, 5, np.nan] * 2, "c": np.arange(10) // 5})
    options = {"classes": "c", "k": 4, "draws": 2, "tolerances": [], "time_limit": None}
    with pytest.warns(bk.ImbalanceWarning, match="Some classes cannot be balanced"):
        study = bk.study.rounding(data, "y", "x", rng=1, **options)
    assert set(study.table["relaxed"]) == {1}
