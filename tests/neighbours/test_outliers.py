"""Outliers in an auxiliary disturb neither the other rows' neighbours nor the solver."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize(
    "outliers", [[1e12], [-1e9], [1e90], [1e20, 1e12, 1e12], [1e12, 1e8, 1e5]], ids=str
)
def test_outliers_change_neither_the_neighbours_nor_the_balance(outliers, q):
    data, names = oracles.random_survey(0, 200, q)
    expected = oracles.nearest(data, names, 5)
    extra = pd.DataFrame({"x0": outliers}).assign(x1=data[names[-1]].mean(), w=1.0, y=0.0)
    both = pd.concat([data, extra[data.columns]], ignore_index=True)
    plan = bk.calibrate(both, "y", names, weights="w", k=5, rng=1)
    assert {j: set(i) for j, i in oracles.lists_of(plan).items()} == {
        j: set(i) for j, i in expected.items()
    }
    np.testing.assert_allclose(oracles.weighted_gap(both, names, plan.probabilities), 0, atol=1e-6)
    assert "Far from all other values of x0" in plan.summary()
    assert np.isfinite(plan.draw(rng=1).estimate()["se"][0])


def test_an_outlying_recipient_is_the_culprit():
    data, names = oracles.random_survey(0, 200, 2)
    data.loc[row := data["y"].isna().idxmax(), "x0"] = 1e12
    diagnosis = bk.diagnose(data, "y", names, rng=1)
    assert diagnosis.culprits["recipient"][0] == row
    assert {"exclude": [row]} in [remedy.options for remedy in diagnosis.remedies]


def test_heavy_tails_and_rare_ones_are_no_outliers():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x0": rng.lognormal(0, 4, 500), "x1": np.arange(500) == 7})
    data["x2"] = np.append(np.where(rng.random(499) < 0.7, 0, rng.lognormal(13, 1, 499)), 1)
    data["y"] = np.where(np.arange(500) % 5 == 1, np.nan, 1.0)
    assert "Far from" not in bk.calibrate(data, "y", ["x0", "x1", "x2"], balance_on=[]).summary()


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
@pytest.mark.parametrize("rows", [[0, 28], [27, 28]])
def test_outliers_in_a_small_class_do_not_stall_the_solver(rows):
    for seed in range(20):
        data, names = oracles.random_survey(seed, 30, 2)
        data["y"] = data["x1"].mask(data.index < 8)
        data.loc[rows, "x0"] = [1e12, 2e12]
        assert (
            bk.impute(data, "y", names, on_infeasible="relax", selection="cube").imputed.sum()["y"]
            == 8
        )
