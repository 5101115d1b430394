"""Redundant or rescaled auxiliaries leave ψ as it is."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk

NAMES = ["x0", "x1"]


@pytest.fixture
def data():
    return oracles.random_survey(0, 150, 2)[0]


def psi(data, names, **options):
    return bk.calibrate(data, "y", names, k=10, rng=1, **options).probabilities


@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize("solver", ["newton", "raking", "cvxpy"])
@pytest.mark.parametrize("extra", ["0 * x0 + 0.1", "x0", "x0 + x1"])
def test_a_redundant_auxiliary_changes_no_probability(extra, solver, integers):
    data = oracles.random_survey(0, 150, 2, integers=integers)[0]
    expected, data["extra"] = psi(data, NAMES), data.eval(extra)
    for names in ([*NAMES, "extra"], ["extra", *NAMES]):
        pd.testing.assert_frame_equal(psi(data, names, solver=solver), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_sum_stored_in_single_precision_changes_no_probability(seed):
    data = oracles.random_survey(seed, 600, 2)[0].assign(c=np.arange(600) % 6)
    data["sum"] = (data["x0"] + data["x1"]).astype("float32")
    with_sum, without = (psi(data, names, classes="c") for names in ([*NAMES, "sum"], NAMES))
    pd.testing.assert_frame_equal(with_sum, without, atol=1e-6)
    result = bk.impute(data, "y", [*NAMES, "sum"], classes="c", selection="cube")
    stored = data["sum"].astype(float)[data["y"].isna()].sum()
    assert result.balance.query("variable == 'sum'")["wanted"].sum() == pytest.approx(
        stored, rel=1e-13
    )


def test_scale_and_sign_of_the_auxiliaries_do_not_matter(data):
    centred = data["x1"] - data["x1"][data["y"].isna()].mean()
    odd = data.assign(x0=-1e9 * data["x0"], x1=centred)
    for solver in ("newton", "raking", "cvxpy"):
        pd.testing.assert_frame_equal(psi(odd, NAMES, solver=solver), psi(data, NAMES), atol=1e-6)
    balance = bk.impute(odd, "y", NAMES, k=10, rng=1).balance
    np.testing.assert_allclose(balance["expected"], balance["wanted"], rtol=1e-9, atol=1e-7)
    assert balance["std_gap"].max() < 0.03
