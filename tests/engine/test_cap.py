"""A cap on the uses of a donor."""

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.sparse import linalg

import bknn_opt as bk
from bknn_opt._probabilities import newton

AUX = ["P85", "P75", "CS82"]
pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def most_uses(draws):
    return max(np.bincount(row).max() for row in draws.donor_rows.to_numpy())


def feasible(data, names, k, cap):
    """By an LP over the uncapped lists."""
    cells = bk.calibrate(data, "y", names, k=k, on_infeasible="knn", rng=1).probabilities
    own, donor = (data.iloc[cells[f"{role}_row"]] for role in ("recipient", "donor"))
    gaps = (donor[names].to_numpy() - own[names].to_numpy()).T * own["w"].to_numpy()
    sums, loads = (pd.get_dummies(cells[role]).to_numpy(float).T for role in ("recipient", "donor"))
    wanted = np.append(np.ones(len(sums)), np.zeros(len(names)))
    limits = np.full(len(loads), cap)
    found = optimize.linprog(0 * gaps[0], loads, limits, np.vstack([sums, gaps]), wanted)
    return found.status == 0


@pytest.mark.parametrize("seed", range(30))
def test_the_verdict_is_the_programs_and_no_draw_breaks_the_cap(seed):
    missing, cap, k = (0.3, 0.45, 0.5, 0.6)[seed % 4], 1 + (seed % 4 == 3), 2 + seed % 11
    data, names = oracles.random_survey(seed, 60, 1 + seed % 2, missing, integers=seed % 5 == 0)
    options = {"weights": "w", "k": k, "max_uses": cap, "rng": 1}
    diagnosis = bk.diagnose(data, "y", names, **options)
    assert diagnosis.feasible == feasible(data, names, k, cap)
    assert "not proved" not in diagnosis.summary()
    relaxed = options | {"k": "auto", "on_infeasible": ["relax", "knn"][seed % 3 == 0]}
    for changed in (relaxed, *(options | each.options for each in diagnosis.remedies)):
        plan = bk.calibrate(data, "y", names, **changed)
        assert most_uses(plan.draw_many(10, rng=seed)) <= changed["max_uses"]


@pytest.mark.parametrize(("cap", "k"), [(1, 30), (2, 5), (1, 50)])
def test_psi_is_that_of_the_convex_model(mu, cap, k):
    options = {"weights": "w", "max_uses": cap, "k": k, "rng": 1}
    table = bk.cross_check(mu, "RMT85", AUX, **options)
    assert table["solver"].tolist() == ["newton", "cvxpy"]
    assert table["max_difference"].max(skipna=False) < 1e-4
    cells = bk.calibrate(mu, "RMT85", AUX, **options).probabilities
    assert cells.groupby("donor")["probability"].sum().max() == pytest.approx(cap, abs=1e-7)


@pytest.mark.parametrize(("cap", "k"), [(2, 20), (1, 30)])
def test_a_capped_draw_follows_psi_and_balances(mu, cap, k):
    n, plan = 1200, bk.calibrate(mu, "RMT85", AUX, k=k, max_uses=cap, rng=1)
    draws, cells = plan.draw_many(n, rng=1), plan.probabilities
    assert most_uses(draws) == cap
    rows = draws.donor_rows
    drawn = rows[cells["recipient"]].to_numpy() == cells["donor_row"].to_numpy()
    low, high = stats.binom.interval(1 - 1e-4 / len(cells), n, cells["probability"].clip(0, 1))
    assert ((low <= drawn.sum(axis=0)) & (drawn.sum(axis=0) <= high)).all()
    assert draws.variance["total"]["RMT85"] == pytest.approx(draws.totals["RMT85"].var(), rel=0.2)
    for name in AUX:
        x, psi = mu[name].to_numpy(float), cells["probability"]
        means = (psi * x[cells["donor_row"]]).groupby(cells["recipient"]).sum()
        independent = psi @ x[cells["donor_row"]] ** 2 - (means**2).sum()
        assert x[rows.to_numpy()].sum(axis=1).var() < 0.2 * independent


def test_an_impossible_cap_is_proved_and_the_smallest_changes_offered():
    x = [*range(40), *[0.1] * 7, 20.5]
    data = pd.DataFrame({"x": x, "y": [*range(40), *[None] * 8]})
    diagnosis = bk.diagnose(data, "y", "x", balance_on=[], k=3, max_uses=1, rng=1)
    assert diagnosis.classes["verdict"].tolist() == ["cap_too_low"]
    assert diagnosis.culprits["recipient"].tolist() == list(range(40, 47))
    assert "have only 3 donors (0, 1, 2) between them, who can serve 3" in diagnosis.summary()
    offered = {each.kind: each.options for each in diagnosis.remedies}
    assert offered == {"max_uses": {"max_uses": 3}, "raise_k": {"k": 7}}
    assert bk.report.figures(diagnosis) == {}
    with pytest.raises(bk.InfeasibleError, match="max_uses=3"):
        bk.impute(data, "y", "x", k=3, max_uses=1, on_infeasible="relax")


@pytest.mark.parametrize("option", [{"selection": "independent"}, {"solver": "raking"}])
def test_what_cannot_keep_the_cap_is_refused(mu, option):
    with pytest.raises(bk.InputError, match="max_uses"):
        bk.impute(mu, "RMT85", AUX, max_uses=2, **option)


@pytest.mark.parametrize("seed", range(6))
def test_relaxing_under_a_tight_cap_does_not_stall(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.lognormal(size=60), "c": rng.choice(list("abc"), 60)})
    data["y"] = data["x"].mask(rng.permutation(60) < 30)
    plan = bk.calibrate(data, "y", ["x", "c"], max_uses=1, on_infeasible="relax", rng=1)
    assert [each.solution.status for each in plan._record.records] == ["optimal"]
    # Thirty donors serve thirty recipients, so each gives exactly once.
    for role in ("donor", "recipient"):
        sums = plan.probabilities.groupby(role)["probability"].sum()
        assert sums.tolist() == pytest.approx([1] * 30, abs=1e-6)
    assert sorted(plan.draw(rng=seed).donors["donor"]) == data.index[data["y"].notna()].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_without_balance_psi_has_the_least_squared_gaps_or_is_nearest_to_equal(seed):
    rng, names = np.random.default_rng(seed), ["u", "v"]
    data = pd.DataFrame(rng.normal(size=(60, 2)), columns=names).assign(w=rng.uniform(1, 3, 60))
    data["y"] = data["u"].mask(data["u"].rank() > 45)
    options = {"weights": "w", "k": 20, "max_uses": 1, "rng": 1}
    relaxed, plain = (
        bk.calibrate(data, "y", names, on_infeasible=each, **options).probabilities
        for each in ("relax", "knn")
    )
    size = data.loc[data["y"].isna(), "w"].sum() * data[names].std().to_numpy()
    own, donor = (data.loc[plain[role]] for role in ("recipient", "donor"))
    w = own["w"].to_numpy()
    gaps = w[:, None] * (donor[names].to_numpy() - own[names].to_numpy()) / size
    sums, loads = (pd.get_dummies(plain[role]).to_numpy(float).T for role in ("recipient", "donor"))
    psi = cp.Variable(len(plain), nonneg=True)
    limits = [sums @ psi == 1, loads @ psi <= 1]

    least = cp.Problem(cp.Minimize(cp.norm2(gaps.T @ psi)), limits).solve("CLARABEL")
    reached = np.linalg.norm(oracles.weighted_gap(data, names, relaxed) / size)
    assert reached == pytest.approx(least, rel=2e-3)
    cp.Problem(cp.Maximize(w @ cp.entr(psi)), limits).solve("CLARABEL")
    assert plain["probability"].to_numpy() == pytest.approx(psi.value, abs=1e-3)
    assert np.linalg.norm(gaps.T @ psi.value) > 1.1 * least


def test_donors_that_are_all_used_up_can_still_balance():
    """Six recipients need every one of the three donors twice."""
    data = pd.DataFrame({"x": [0, 3, 9, 3.1, 3.5, 3.9, 4.1, 4.5, 4.9], "y": [1, 2, 3, *[None] * 6]})
    options = {"max_uses": 2, "rng": 1}
    assert bk.diagnose(data, "y", "x", **options).minimal_k == 3
    assert bk.diagnose(data, "y", "x", k=1, **options).classes["minimal_k"].tolist() == [3]
    assert sorted(bk.impute(data, "y", "x", **options).donors["donor"]) == [0, 0, 1, 1, 2, 2]


def test_a_cap_that_just_suffices_is_not_hopeless():
    """The lists must reach the far donor, and then every donor gives once."""
    data = pd.DataFrame({"x": [*range(11), 100, *[5.1] * 12], "y": [*range(12), *[None] * 12]})
    diagnosis = bk.diagnose(data, "y", "x", balance_on=[], k=2, max_uses=1, rng=1)
    assert diagnosis.minimal_k == 12
    plan = bk.calibrate(data, "y", "x", balance_on=[], max_uses=1, rng=1)
    assert plan.k == 12


def test_the_variance_under_a_cap_is_that_of_its_fair_coins():
    """Each pair of recipients shares two donors, and one coin says who gets which."""
    pairs = np.arange(12).repeat(4)
    data = pd.DataFrame({"x": pairs, "w": np.tile([1, 1, 2, 5], 12)})
    data["y"] = np.tile([0, 1, np.nan, np.nan], 12) * (1 + pairs)
    result = bk.impute(data, "y", "x", weights="w", k=2, max_uses=1, rng=1)
    assert result.donors["donor"].is_unique
    draws = result.plan.draw_many(40, rng=1)
    swings = (5 - 2) * np.arange(1, 13) / 2
    assert draws.variance["total"]["y"] == pytest.approx(swings @ swings)


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_a_relaxed_cap_leaves_no_probability_too_small_to_draw_with():
    # The recipients lie above all donors, so ψ falls off steeply along each list.
    x = np.append(np.linspace(0, 1, 200) ** 0.25, [2, 2, 2])
    data = pd.DataFrame({"x": x, "y": np.where(x < 2, x, np.nan)})
    plan = bk.calibrate(data, "y", "x", k=200, max_uses=2, on_infeasible="relax", rng=1)
    psi = plan.probabilities["probability"]
    assert psi.min() == 0
    assert psi[psi > 0].min() > 1e-30


def test_under_a_cap_factors_find_the_same_psi_as_conjugate_gradients(mu, monkeypatch):
    def plan():
        return bk.calibrate(mu, "RMT85", oracles.MU_AUX, weights="w", max_uses=2, k=5, rng=1)

    expected = plan().probabilities
    monkeypatch.setattr(newton, "_DENSE_ROWS", 0)
    pd.testing.assert_frame_equal(plan().probabilities, expected, atol=1e-6)
    monkeypatch.setattr(linalg, "cg", lambda matrix, wanted, **how: (0 * wanted, 1))
    found = plan()
    assert found.classes["solver"].tolist() == ["newton"]
    pd.testing.assert_frame_equal(found.probabilities, expected, atol=1e-6)
