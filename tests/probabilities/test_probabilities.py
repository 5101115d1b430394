import numpy as np
import oracles
import pandas as pd
import pytest
from oracles import MU_AUX

import bknn_opt as bk
from bknn_opt._probabilities import convex

SOLVERS = ["newton", "raking", "cvxpy"]


def boundary_survey():
    """Every recipient is in group a, so donors of group b must get nothing."""
    data, names = oracles.random_survey(5, 60, 1)
    data["g"] = np.where(data["y"].notna() & (np.arange(60) % 2 == 0), "b", "a")
    return data, [*names, "g"]


@pytest.mark.parametrize("classes", [None, "half"])
def test_three_solvers_agree_with_unequal_weights(mu, classes):
    mu["half"] = mu["LABEL"] % 2
    table = bk.cross_check(mu, "RMT85", MU_AUX, weights="w", classes=classes, k=20, rng=1)
    assert (table["status"] == "optimal").all()
    worst = table.groupby("solver")["max_difference"].max()
    assert worst["raking"] < 1e-6
    assert worst["cvxpy"] < 1e-4
    assert table["gap"].max() < 1e-8
    assert table.groupby("class")["kl"].std().max() < 1e-7


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(3))
def test_optimality_conditions(solver, seed):
    data, names = oracles.random_survey(seed, 120, 3)
    cells = bk.calibrate(data, "y", names, weights="w", k=15, solver=solver, rng=1).probabilities
    by_recipient = cells["recipient_row"]
    np.testing.assert_allclose(cells["probability"].groupby(by_recipient).sum(), 1)
    np.testing.assert_allclose(oracles.weighted_gap(data, names, cells), 0, atol=1e-6)
    # Stationarity: log psi is one linear function of the donor's x, plus a constant a recipient.
    table = data.loc[cells["donor_row"], names].reset_index(drop=True)
    table["log"] = np.log(cells["probability"])
    table -= table.groupby(by_recipient).transform("mean")
    lam = np.linalg.lstsq(table[names], table["log"])[0]
    assert np.abs(lam).max() > 0.01
    np.testing.assert_allclose(table[names] @ lam, table["log"], atol=1e-4)


def test_a_solution_on_the_boundary_is_the_projection_on_its_face():
    data, names = boundary_survey()
    options = {"weights": "w", "k": 30, "rng": 1}
    plan = bk.calibrate(data, "y", names, **options)
    cells = plan.probabilities
    in_b = (data["g"] == "b").to_numpy()[cells["donor_row"]]
    assert in_b.any()
    assert plan.classes["boundary"].all()
    assert (cells["probability"][in_b] == 0).all()
    face = cells[~in_b].groupby("recipient_row")["donor_row"].apply(np.array).to_dict()
    expected = oracles.closest_within(data, ["x0"], face, 0)
    np.testing.assert_allclose(cells["probability"][~in_b], expected, atol=1e-4)
    by_cvxpy = bk.calibrate(data, "y", names, solver="cvxpy", **options).probabilities
    np.testing.assert_allclose(by_cvxpy["probability"], cells["probability"], atol=1e-4)


def test_raking_says_when_it_stalls_on_the_boundary():
    # Balance is possible only if each recipient takes its exact match.
    data = pd.DataFrame({"x": [0, 1, 10, 11, 0, 10], "y": [1, 2, 3, 4, None, None]})
    with pytest.warns(bk.SolverWarning, match="'raking' stalled, so newton took over"):
        plan = bk.calibrate(data, "y", "x", k=2, solver="raking")
    assert plan.classes["solver"][0] == "newton"
    assert plan.probabilities.query("probability > 0")["donor"].tolist() == [0, 2]
    table = bk.cross_check(data, "y", "x", k=2).set_index("solver")
    assert table["status"]["raking"] == "stalled"
    assert table["max_difference"]["cvxpy"] < 1e-4


@pytest.mark.filterwarnings("ignore::bknn_opt.StrainWarning")  # usual at the boundary
def test_boundary_flag_matches_an_lp():
    seen = set()
    for seed in range(40):
        data, names = oracles.random_survey(seed, 24, 2, missing=0.15, integers=True)
        if bk.diagnose(data, "y", names, weights="w", rng=seed).feasible:
            plan = bk.calibrate(data, "y", names, weights="w", rng=seed)
            floor = oracles.largest_smallest_probability(data, names, oracles.lists_of(plan))
            assert plan.classes["boundary"][0] == (floor < 1e-9), seed
            seen.add(floor < 1e-9)
    assert seen == {True, False}


def test_cvxpy_goes_on_to_scs_when_clarabel_gives_up(mu, monkeypatch):
    expected = bk.calibrate(mu, "RMT85", MU_AUX, k=20, rng=1).probabilities["probability"]
    attempts = ({"solver": "CLARABEL", "max_iter": 2}, convex._ATTEMPTS[-1])
    monkeypatch.setattr(convex, "_ATTEMPTS", attempts)
    plan = bk.calibrate(mu, "RMT85", MU_AUX, k=20, rng=1, solver="cvxpy")
    np.testing.assert_allclose(plan.probabilities["probability"], expected, atol=1e-4)
    monkeypatch.setattr(convex, "_ATTEMPTS", attempts[:1])
    with pytest.warns(bk.SolverWarning, match="'cvxpy' stalled"):
        bk.calibrate(mu, "RMT85", MU_AUX, k=20, rng=1, solver="cvxpy")


def test_a_class_of_many_blocks_is_balanced():
    data, names = oracles.random_survey(0, 15_000, 3)
    cells = bk.calibrate(data, "y", names, weights="w", k=30, rng=1).probabilities
    np.testing.assert_allclose(oracles.weighted_gap(data, names, cells), 0, atol=1e-6)


def test_each_rows_own_weight_counts():
    data = pd.DataFrame(
        {
            "x": [0, 3, 10, 12, 1, 1, 11.5],
            "y": [1, 2, 3, 4, *[None] * 3],
            "w": [1, 1, 1, 1, 9, 2, 4],
        }
    )
    result = bk.impute(data, "y", "x", weights="w", k=2, selection="cube", rng=1)
    assert result.balance["wanted"][0] == 9 + 2 + 46
    assert oracles.weighted_gap(data, ["x"], result.plan.probabilities) == pytest.approx(
        0, abs=1e-8
    )
    assert result.balance["achieved"][0] == np.dot([9, 2, 4], data["x"][result.donors["donor"]])
