"""Where balance is feasible there is an answer, whichever solver has to find it."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._probabilities import convex
from bknn_opt._selection import swaps

FORMS = {
    "one class": {},
    "capped": {"max_uses": 2},
    "overall": {"classes": "c", "overall": True},
}


def survey():
    """Class 0 has only its largest rows to fill, so it cannot balance alone."""
    data, names = oracles.random_survey(4, 90, 2)
    data["c"] = np.arange(90) % 3
    first = data.index[data["c"] == 0]
    data.loc[first, "y"] = data["x0"].mask(data["x0"][first].rank(ascending=False).le(1))
    return data, names


@pytest.fixture(scope="module")
def by_newton():
    data, names = survey()
    return {
        form: bk.calibrate(data, "y", names, weights="w", k=12, rng=1, **options).probabilities
        for form, options in FORMS.items()
    }


@pytest.mark.parametrize("form", FORMS)
def test_cvxpy_takes_over_from_newton_and_finds_the_same_psi(by_newton, newton_stalls, form):
    data, names = survey()
    with pytest.warns(bk.SolverWarning, match="'newton' stalled.*cvxpy took over"):
        plan = bk.calibrate(data, "y", names, weights="w", k=12, rng=1, **FORMS[form])
    assert set(plan.classes["solver"]) == {"cvxpy"}
    pd.testing.assert_frame_equal(plan.probabilities, by_newton[form], atol=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_the_lp_is_the_last_resort_and_still_balances(newton_stalls, monkeypatch, form):
    monkeypatch.setattr(convex, "_ATTEMPTS", ())
    data, names = survey()
    with pytest.warns(bk.SolverWarning) as said:
        result = bk.impute(
            data, "y", names, weights="w", k=12, selection="cube", rng=1, **FORMS[form]
        )
    assert any("not be quite the optimal" in str(each.message) for each in said)
    assert set(result.plan.classes["solver"]) == {"highs"}
    cells = result.plan.probabilities
    np.testing.assert_allclose(oracles.weighted_gap(data, names, cells), 0, atol=1e-6)
    if form == "capped":
        assert cells.groupby("donor")["probability"].sum().max() <= 2 + 1e-9
        assert result.donors["donor"].value_counts().max() <= 2


@pytest.mark.parametrize("form", FORMS)
def test_relaxing_answers_even_if_no_solver_settles_the_verdict(no_solver_works, form):
    data, names = survey()
    options = {"weights": "w", "k": 12, "selection": "cube", "rng": 1} | FORMS[form]
    with pytest.raises(bk.SolverError, match="proves nothing") as caught:
        bk.impute(data, "y", names, **options)
    assert "Status" not in str(caught.value)
    with pytest.warns(bk.BknnWarning) as said:
        result = bk.impute(data, "y", names, on_infeasible="relax", **options)
    assert any("Every solver stalled" in str(each.message) for each in said)
    assert result.data["y"].notna().all()
    assert result.overall_balance.eval("abs(expected / wanted - 1)").max() < 1e-3


@pytest.mark.filterwarnings("ignore::bknn_opt.ImbalanceWarning")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("options", [{}, {"classes": "c", "overall": True}], ids=["two", "overall"])
def test_predicted_shares_that_add_up_to_one_stall_no_solver(seed, options):
    """A `SolverWarning` would fail this test."""
    data, names = oracles.random_survey(seed, 160, 3)
    rng = np.random.default_rng(seed)
    data["c"] = rng.integers(0, 5, 160)
    trades = pd.cut(data["x0"] + 0.3 * rng.normal(size=160), 5, labels=list("vwxyz"))
    data["trade"] = trades.mask(rng.random(160) < 0.25)
    targets = ["trade"] if options else ["y", "trade"]
    plan = bk.calibrate(
        data, targets, names, distance="predictive", on_infeasible="relax", rng=seed, **options
    )
    assert set(plan.classes["solver"].dropna()) == {"newton"}


@pytest.mark.filterwarnings("ignore::bknn_opt.CappedKWarning")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "options", [{}, {"classes": "c", "overall": True}], ids=["plain", "overall"]
)
def test_a_rounded_sum_balances_like_the_exact_one(seed, options):
    """Some recipients lack x2, which has no part in the sum."""
    data, names = oracles.random_survey(seed, 200, 3)
    data["c"] = np.arange(200) % 8
    data["exact"] = data["x0"] + data["x1"]
    data["rounded"] = data["exact"].astype("float32")
    data["x2"] = data["x2"].mask(data["y"].isna() & (data.index % 3 == 0))
    exact, rounded = (
        bk.calibrate(data, "y", names, balance_on=[*names, name], k=15, rng=1, **options)
        for name in ("exact", "rounded")
    )
    pd.testing.assert_frame_equal(rounded.probabilities, exact.probabilities, atol=1e-4)


def test_the_lotterys_descent_ends_where_rounding_looks_like_gain():
    """Among recipients with the same donors, swapping two of them gains a rounding error."""
    rng = np.random.default_rng(0)
    v = 1e3 * np.tile(np.repeat(rng.normal(size=(2, 3)), 3, axis=0), (12, 1, 1))
    draws = rng.integers(0, 6, (50, 12))
    swaps.descend(v, np.zeros((12, 6)), draws)
    costs = [((n * v[0, 0] + (12 - n) * v[0, 3]) ** 2).sum() for n in range(13)]
    assert ((draws < 3).sum(axis=1) == np.argmin(costs)).all()


@pytest.mark.filterwarnings("ignore::bknn_opt.SolverWarning")
def test_the_lp_keeps_a_cap_that_decides_the_verdict(newton_stalls, monkeypatch):
    """Balance needs the largest donor two and a half times."""
    monkeypatch.setattr(convex, "_ATTEMPTS", ())
    data = pd.DataFrame({"x": [0, 0, 0, 10, 6, 6, 6, 7], "y": [1, 2, 3, 4, *[None] * 4]})
    assert not bk.diagnose(data, "y", "x", k=4, max_uses=2, rng=1).feasible
    cells = bk.calibrate(data, "y", "x", k=4, max_uses=3, rng=1).probabilities
    assert cells.groupby("donor")["probability"].sum()[3] == pytest.approx(2.5)
