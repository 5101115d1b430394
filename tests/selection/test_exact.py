import itertools
import warnings

import numpy as np
import oracles
import pandas as pd
import pytest
from oracles import MU_AUX
from ortools.sat.python import cp_model

import bknn_opt as bk
from bknn_opt._selection import exact


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bk.BknnWarning)
        return function(*arguments, **options)


def every_choice(data, names, plan):
    """All combinations of possible donors, and the largest standardised gap of each."""
    cells = plan.probabilities.query("probability > 0").groupby("recipient_row")["donor_row"]
    choices = np.array(list(itertools.product(*cells.apply(list))))
    x, rows = data[names].to_numpy(float), list(cells.groups)
    w = data["w"].to_numpy(float)[rows]
    gaps = np.einsum("j,cjq->cq", w, x[choices] - x[rows]) / w.sum() / x.std(axis=0, ddof=1)
    return choices, np.abs(gaps).max(axis=1)


@pytest.mark.parametrize("integers", [True, False])
def test_exact_selection_matches_enumeration(integers):
    seen = set()
    for seed in range(45):
        data, names = oracles.random_survey(seed, 40, 1 + seed % 2, 0.15, integers=integers)
        options = {"weights": "w", "k": 4, "on_infeasible": "relax", "rng": seed}
        plan, tolerance = (
            quietly(bk.calibrate, data, "y", names, **options),
            [0, 0.003, 0.02][seed % 3],
        )
        start = plan.draw(selection="cube", rng=seed)
        result = quietly(plan.draw, selection="exact", tolerance=tolerance, rng=seed)
        choices, gaps = every_choice(data, names, plan)
        changes = (choices != start.donors["donor_row"].to_numpy()).sum(axis=1)
        (chosen,) = np.flatnonzero((choices == result.donors["donor_row"].to_numpy()).all(axis=1))
        good = gaps <= max(tolerance, gaps.min()) + 1e-9
        record = result.classes.iloc[0]
        assert good[chosen], seed
        assert record["changed"] == changes[chosen] == changes[good].min(), seed
        assert record["outcome"] == ("met" if gaps.min() <= tolerance + 1e-9 else "unreachable")
        assert record["proved"]
        assert record["gap_before"] == pytest.approx(start.balance["std_gap"].max())
        assert record["gap_after"] == pytest.approx(gaps[chosen], abs=1e-12)
        assert record["gap_after"] <= record["gap_before"]
        assert (len(result.warnings) > len(result.plan.warnings)) == (record["outcome"] != "met")
        seen.add((record["outcome"], record["changed"] > 0))
    assert seen >= {("met", True), ("met", False), ("unreachable", True)}


def equality_is_possible(data, cells):
    """By dynamic programming over the integer gaps."""
    x = data[MU_AUX].to_numpy(int)
    reachable = np.zeros((1, 3), int)
    steps = [x[donors] - x[j] for j, donors in cells.groupby("recipient_row")["donor_row"]]
    steps.sort(key=lambda step: -np.abs(step).max())
    for number, step in enumerate(steps):
        sums = (reachable[:, None] + step).reshape(-1, 3)
        room = sum((np.abs(later).max(axis=0) for later in steps[number + 1 :]), np.zeros(3))
        within = sums[(np.abs(sums) <= room).all(axis=1)]
        reachable = pd.DataFrame(within).drop_duplicates().to_numpy()
        if not len(reachable):
            return False
    return True


def test_mu284_by_region_balances_to_equality_wherever_that_is_possible(mu):
    plan = quietly(
        bk.calibrate, mu, "RMT85", MU_AUX, classes="REG", k=10, on_infeasible="relax", rng=1
    )
    cells = plan.probabilities.query("probability > 0").groupby("class")
    possible = pd.Series({region: equality_is_possible(mu, part) for region, part in cells})
    assert 0 < possible.sum() < 8
    for draw in quietly(plan.draw_many, 3, selection="exact", tolerance=0, rng=1):
        equal = draw.balance["gap"].eq(0).groupby(draw.balance["class"]).all()
        assert equal.to_dict() == possible.to_dict()
        assert draw.variance["before_repair"].all()


@pytest.fixture
def real_plan():
    data, names = oracles.random_survey(0, 70, 3)
    return bk.calibrate(data, "y", names, weights="w", k=10, rng=1)


def test_a_work_limit_keeps_a_valid_reproducible_draw_and_says_so(real_plan):
    options = {"selection": "exact", "tolerance": 0, "work_limit": 0.02, "rng": 1}
    with pytest.warns(bk.SelectionWarning, match="work limit"):
        first, again = real_plan.draw(**options), real_plan.draw(**options)
    pd.testing.assert_frame_equal(first.donors, again.donors)
    record = first.classes.iloc[0]
    assert (record["outcome"], record["proved"]) == ("work_limit", False)
    assert record["gap_after"] < record["gap_before"] / 10
    assert (first.donors["probability"] > 0).all()


def test_a_solver_failure_keeps_the_cubes_draw_and_says_so(real_plan, monkeypatch):
    def broken(self, model):
        raise RuntimeError

    monkeypatch.setattr(cp_model.CpSolver, "solve", broken)
    with pytest.warns(bk.SelectionWarning, match="solver failed"):
        result = real_plan.draw(selection="exact", tolerance=0, rng=1)
    assert result.classes["outcome"][0] == "solver_failure"
    pd.testing.assert_frame_equal(result.data, real_plan.draw(selection="cube", rng=1).data)


def test_auto_repairs_small_classes_only_and_only_if_it_meets_the_tolerance(real_plan):
    by_cube = real_plan.draw(selection="cube", rng=1)
    with pytest.warns(bk.SelectionWarning, match="changed"):
        repaired = real_plan.draw(tolerance=0.002, exact_limit=21, rng=1)
    assert repaired.classes["method"][0] == "exact"
    assert repaired.balance["std_gap"].max() <= 0.002 < by_cube.balance["std_gap"].max()
    for options in ({"tolerance": 0.002, "exact_limit": 20}, {"tolerance": 0, "work_limit": 0.2}):
        kept = real_plan.draw(rng=1, **options)
        assert kept.classes["method"][0] == "cube"
        pd.testing.assert_frame_equal(kept.data, by_cube.data)


def test_a_repair_of_part_of_a_large_class_claims_no_proof(mu, monkeypatch):
    monkeypatch.setattr(exact, "MAX_FREE", 20)
    plan = bk.calibrate(mu, "RMT85", MU_AUX, k=10, rng=1)
    classes = plan.draw_many(4, selection="exact", tolerance=0, rng=1).classes
    repaired = classes[classes["changed"] > 0]
    assert len(repaired)
    assert (repaired["gap_after"] < 1e-12).all()
    assert not repaired["proved"].any()


def test_huge_and_tiny_values_do_not_overflow():
    data, names = oracles.random_survey(4, 40, 2, 0.15)
    scaled = data.assign(x0=data["x0"] * 1e18, x1=data["x1"] * 1e-18, w=data["w"] * 1e12)
    options = {"weights": "w", "k": 5, "on_infeasible": "relax", "selection": "exact", "rng": 1}
    one, other = (
        quietly(bk.impute, each, "y", names, tolerance=0, **options) for each in (data, scaled)
    )
    assert one.classes["changed"][0] > 0
    assert other.classes["gap_after"][0] == pytest.approx(one.classes["gap_after"][0], abs=1e-8)
