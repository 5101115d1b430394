from collections import Counter

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._feasibility import reach
from bknn_opt._probabilities import newton
from bknn_opt._probabilities.solution import Solution


def problem(seed):
    return oracles.random_survey(seed, 26, 1 + seed % 3, shift=[0, 0.7, 1.5, 2.5][seed % 4])


@pytest.fixture(params=["newton first", "full LP", "column generation"])
def route(request, monkeypatch):
    """Make Newton stall, so that each form of the LP has to settle every k."""
    if request.param != "newton first":
        monkeypatch.setattr(newton, "solve", lambda model: Solution("stalled", 0))
    if request.param == "column generation":
        monkeypatch.setattr(reach, "_FULL_LP_CELLS", 0)


@pytest.fixture(scope="module")
def scans():
    return [oracles.minimal_k(*problem(seed), last=18) for seed in range(48)]


def test_minimal_k_equals_a_plain_scan(route, scans):
    for seed, expected in enumerate(scans):
        data, names = problem(seed)
        assert bk.diagnose(data, "y", names, weights="w", rng=0).minimal_k == expected, seed
    assert Counter(scans)[None] >= 5
    assert len(set(scans)) >= 6


def test_auto_takes_the_minimal_k_and_anything_less_raises(scans):
    for seed, expected in enumerate(scans):
        data, names = problem(seed)
        if expected is not None:
            plan = bk.calibrate(data, "y", names, weights="w")
            assert plan.k == expected
            gap = oracles.weighted_gap(data, names, plan.probabilities)
            np.testing.assert_allclose(gap, 0, atol=1e-6)
        with pytest.raises(bk.InfeasibleError):
            bk.calibrate(data, "y", names, weights="w", k=expected - 1 if expected else "auto")


def test_exact_matches_balance_at_one_but_auto_keeps_the_papers_bound():
    x = np.random.default_rng(0).normal(size=(12, 5))
    data = pd.DataFrame(np.vstack([x, x[:2]])).assign(y=[*range(12), None, None])
    data[5] = data[0] + data[1]  # adds nothing to q
    assert bk.diagnose(data, "y", range(6)).minimal_k == 1
    assert bk.calibrate(data, "y", range(6)).k == 4  # (2 + 5)/2, rounded up


def test_a_stalled_solver_is_not_reported_as_infeasible(mu, monkeypatch):
    monkeypatch.setattr(newton, "solve", lambda model: Solution("stalled", 0))
    with pytest.warns(bk.SolverWarning, match="'newton' stalled, so cvxpy took over"):
        plan = bk.calibrate(mu, "RMT85", oracles.MU_AUX, k=20)
    assert plan.classes[["status", "solver"]].to_numpy().tolist() == [["feasible", "cvxpy"]]


@pytest.mark.parametrize("seed", range(12))
def test_relax_reaches_the_least_gap_and_then_stays_closest(seed):
    data, names = oracles.random_survey(seed, 30, 3, shift=5)
    with pytest.warns(bk.ImbalanceWarning, match="closest attainable"):
        plan = bk.calibrate(data, "y", names, weights="w", k=5, on_infeasible="relax")
    lists, cells = oracles.lists_of(plan), plan.probabilities
    unit = data[names].std() * data["w"][data["y"].isna()].sum()
    gaps = np.abs(oracles.weighted_gap(data, names, cells) / unit)
    assert gaps.sum() == pytest.approx(oracles.least_gap(data, names, lists), rel=1e-5)
    assert plan.classes["std_gap"][0] == pytest.approx(gaps.max())
    assert plan.classes["status"][0] == "relaxed"
    assert len(plan.warnings) == 1


def test_relax_leaves_probabilities_alone_where_that_costs_no_balance():
    data, names = oracles.random_survey(2, 60, 2)
    data["g"] = np.where(data.index == data["y"].isna().idxmax(), "only one recipient", "rest")
    options = {"weights": "w", "k": 10, "rng": 1}
    with pytest.warns(bk.ImbalanceWarning):
        relaxed = bk.calibrate(
            data, "y", names, balance_on=[*names, "g"], on_infeasible="relax", **options
        )
    expected = bk.calibrate(data, "y", names, **options).probabilities["probability"]
    np.testing.assert_allclose(relaxed.probabilities["probability"], expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_relax_with_auto_takes_the_first_k_within_a_tenth_of_the_best(seed):
    data, names = oracles.random_survey(seed, 40, 3, shift=4)
    with pytest.warns(bk.ImbalanceWarning):
        k = bk.calibrate(data, "y", names, weights="w", max_k=20, on_infeasible="relax").k
    before, at, best = (
        oracles.least_gap(data, names, oracles.nearest(data, names, each))
        for each in (k - 1, k, 20)
    )
    assert at <= 1.102 * best
    assert k == 2 or before > 1.098 * best


def test_the_knn_fallback_has_equal_probabilities():
    data, names = oracles.random_survey(0, 30, 3, shift=5)
    with pytest.warns(bk.ImbalanceWarning, match="plain kNN"):
        result = bk.impute(data, "y", names, k=4, on_infeasible="knn", selection="cube")
    assert (result.plan.probabilities["probability"] == 0.25).all()
    assert (result.balance["expected"] - result.balance["wanted"]).abs().max() > 1


@pytest.mark.parametrize("fallback", ["relax", "knn"])
def test_one_bad_class_does_not_change_the_others(fallback):
    parts = [oracles.random_survey(s, 150, 2, shift=9 * (s == 1), integers=True) for s in range(4)]
    data = pd.concat([part.assign(c=c) for c, (part, _) in enumerate(parts)], ignore_index=True)
    options = {"classes": "c", "weights": "w", "k": 8, "rng": 3}
    with pytest.warns(bk.ImbalanceWarning, match="in class 1,"):
        together = bk.impute(data, "y", ["x0", "x1"], on_infeasible=fallback, **options)
    without = bk.impute(data[data["c"] != 1], "y", ["x0", "x1"], **options)
    pd.testing.assert_frame_equal(together.data[data["c"] != 1], without.data)
