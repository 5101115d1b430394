"""Overall balance, borrowed donors, and the costs of remedies."""

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bknn_opt as bk

AUX = ["P85", "P75", "CS82"]
BY_REGION = {"target": "RMT85", "auxiliaries": AUX, "classes": "REG", "rng": 1}
pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")


def in_classes(seed, classes=8, n=16):
    parts = [oracles.random_survey(100 * seed + c, n)[0].assign(c=c) for c in range(classes)]
    return pd.concat(parts, ignore_index=True), ["x0", "x1"]


def cell_gaps(data, names, cells, weights="w"):
    donor, own = (data.iloc[cells[f"{role}_row"]] for role in ("donor", "recipient"))
    return (donor[names].to_numpy() - own[names].to_numpy()) * own[[weights]].to_numpy()


@pytest.mark.parametrize("seed", range(8))
def test_the_overall_totals_hold_and_donors_stay_in_their_class(seed):
    data, names = in_classes(seed)
    result = bk.impute(
        data, "y", names, weights="w", classes="c", overall=True, selection="cube", rng=seed
    )
    cells = result.plan.probabilities
    unit = data.loc[data["y"].isna(), "w"].sum() * data[names].std().to_numpy()
    assert np.abs(cells["probability"] @ cell_gaps(data, names, cells) / unit).max() < 1e-8
    assert cells.groupby("recipient")["probability"].sum().to_numpy() == pytest.approx(1)
    for table in (cells, result.donors):
        home = data["c"].to_numpy()
        assert (home[table["donor"]] == home[table["recipient"]]).all()


def test_psi_minimises_the_penalised_objective(mu):
    """The model is written here from the manual's formula, on the raw columns."""
    plan = bk.calibrate(mu, **BY_REGION, weights="w", overall=True, k=10)
    cells = plan.probabilities
    own, a = mu.iloc[cells["recipient_row"]], cell_gaps(mu, AUX, cells)
    psi, weight = cp.Variable(len(cells)), mu.loc[mu["RMT85"].isna(), "w"]
    objective = -(own["w"].to_numpy() / weight.sum()) @ cp.entr(psi)
    for region, rows in mu.groupby("REG"):
        inside, size = (own["REG"] == region).to_numpy(), weight[mu["REG"] == region].sum()
        spread = rows[AUX].std().to_numpy()
        gap = (a * inside[:, None] / size / spread).T @ psi
        objective += size / weight.sum() * 1e4 / 2 * cp.sum_squares(gap)
    sums = pd.get_dummies(cells["recipient"]).to_numpy(float).T
    cp.Problem(cp.Minimize(objective), [sums @ psi == 1, (a / 1e3).T @ psi == 0]).solve("CLARABEL")
    assert cells["probability"].to_numpy() == pytest.approx(psi.value, abs=1e-4)


def test_the_solvers_agree_or_refuse(mu):
    table = bk.cross_check(mu, **BY_REGION, overall=True, k=10)
    assert table["solver"].tolist() == ["newton", "cvxpy"]
    assert table["max_difference"].max() < 1e-5
    with pytest.raises(bk.InputError, match="cannot be 'raking' with overall"):
        bk.calibrate(mu, **BY_REGION, overall=True, solver="raking")


def test_psi_is_unchanged_if_every_class_is_feasible():
    data, names = in_classes(0, 3, 150)
    alone, together = (
        bk.calibrate(data, "y", names, classes="c", overall=each, k=20, rng=1).probabilities
        for each in (False, True)
    )
    pd.testing.assert_frame_equal(alone, together)


def test_the_pooled_draw_follows_psi_and_knows_its_variance(mu):
    n, plan = 2000, bk.calibrate(mu, **BY_REGION, overall=True, k=10)
    draws, cells = plan.draw_many(n, selection="cube", rng=1), plan.probabilities
    drawn = draws.donor_rows[cells["recipient"]].to_numpy() == cells["donor_row"].to_numpy()
    low, high = stats.binom.interval(1 - 1e-4 / len(cells), n, cells["probability"].clip(0, 1))
    assert ((low <= drawn.sum(axis=0)) & (drawn.sum(axis=0) <= high)).all()
    assert draws.variance["total"].iloc[0] == pytest.approx(draws.totals.var().iloc[0], rel=0.15)
    with pytest.warns(bk.ImbalanceWarning):
        relaxed = bk.calibrate(mu, **BY_REGION, on_infeasible="relax", k=10)
    apart = relaxed.draw_many(200, selection="cube", rng=1).variance["total"].iloc[0]
    assert draws.variance["total"].iloc[0] < 0.7 * apart


def test_a_whole_out_of_reach_is_diagnosed():
    data = bk.datasets.example(infeasible=True)
    with pytest.raises(bk.InfeasibleError, match="over all classes together") as raised:
        bk.impute(data, **BY_REGION, overall=True)
    direction = raised.value.diagnosis.direction.set_index("variable")["coefficient"]
    score, missing = data[direction.index] @ direction, data["RMT85"].isna()
    best = score.mask(missing).groupby(data["REG"]).transform("max")
    assert (best - score)[missing].sum() < 0
    with pytest.warns(bk.ImbalanceWarning, match="over all classes"):
        bk.impute(data, **BY_REGION, overall=True, on_infeasible="relax")


def test_only_a_small_class_borrows_and_from_the_next_level():
    data, names = in_classes(1, 4, 120)
    data["top"] = data["c"] // 2
    small = data.index[data["y"].isna() & (data["c"] == 3)][:3]
    data.loc[small, "c"] = 9
    options = {"classes": ["top", "c"], "k": 30, "on_infeasible": "knn", "balance_on": [], "rng": 1}
    cells = bk.calibrate(data, "y", names, min_donors=5, **options).probabilities
    donor, own = (data.loc[cells[role]].reset_index() for role in ("donor", "recipient"))
    assert (donor["top"] == own["top"]).all()
    assert set(own.loc[donor["c"] != own["c"], "index"]) == set(small)
    assert set(donor.loc[own["c"] == 9, "c"]) == {2, 3}


def test_a_gap_in_a_class_column_makes_a_class():
    data, names = in_classes(2, 3, 150)
    data["c"] = data["c"].mask(data["c"] == 2)
    with pytest.warns(bk.IncompleteDataWarning, match="'c' is missing in 150 rows"):
        donors = bk.impute(data, "y", names, classes="c", selection="cube", rng=1).donors
    assert ((donors["recipient"] >= 300) == (donors["donor"] >= 300)).all()


def test_complete_balances_overall_and_borrows_where_it_must():
    data, _ = in_classes(3)
    data.loc[data["c"] == 0, "y"] = np.nan
    with pytest.warns(bk.IncompleteDataWarning, match="wider class in class 0"):
        done = bk.complete(data, classes="c", weights="w", applies={"y": True}, rng=1)
    assert done.steps[0].overall
    assert done.data["y"].notna().all()


def test_remedies_state_their_cost_and_overall_balance_comes_first(mu):
    remedies = {each.kind: each for each in bk.diagnose(mu, **BY_REGION).remedies}
    assert next(iter(remedies)) == "overall"
    plan, cost = bk.calibrate(mu, **BY_REGION, overall=True), remedies["overall"].cost
    assert (cost["k"], cost["overall_gap"], cost["left_out"]) == (plan.k, 0, 0)
    assert cost["gap"] == pytest.approx(plan.classes["std_gap"].max())
    cells = bk.calibrate(mu, **BY_REGION | remedies["min_donors"].options).probabilities
    donor, own = (mu.iloc[cells[f"{role}_row"]] for role in ("donor", "recipient"))
    crossing = cells["probability"] @ (donor["REG"].to_numpy() != own["REG"].to_numpy()) / 85
    cost = remedies["min_donors"].cost
    assert cost["other_classes"] == pytest.approx(crossing)
    scores = pd.DataFrame(stats.norm.ppf((mu[AUX].rank() - 0.5) / len(mu)))
    apart = np.sqrt(((scores.values[donor.index] - scores.values[own.index]) ** 2).mean(axis=1))
    mean = (cells["probability"] * apart).groupby(cells["recipient"]).sum()
    assert [cost["typical_distance"], cost["worst_distance"]] == pytest.approx(
        [mean.median(), mean.max()]
    )


def test_only_the_last_class_column_is_dropped(mu):
    mu["half"] = mu["LABEL"] % 2
    diagnosis = bk.diagnose(mu, **BY_REGION | {"classes": ["half", "CL"]})
    assert {"classes": ["half"]} in [each.options for each in diagnosis.remedies]
    assert len(diagnosis.summary().splitlines()) <= 16


def test_the_diagnosis_leads_with_barred_donors(mu):
    mu["S"] = mu["S82"].where(mu["RMT85"].isna() | (mu["P85"] > 40))
    diagnosis = bk.diagnose(mu, "RMT85", [*AUX, "S"], rng=1)
    first = diagnosis.summary().splitlines()[0]
    assert (
        f"{mu['S'].isna().sum()} of 199 respondents cannot donate, for missing values in S" in first
    )
    assert {each.kind for each in diagnosis.remedies[:2]} == {"distance", "auxiliaries"}
    assert "class" not in diagnosis.summary()


def one_recipient_each(donors, weights):
    """Each class has its recipient at x = 0, and its donors at these values."""
    parts = [
        pd.DataFrame({"c": c, "x": [0, *x], "y": [None, *x], "w": w}, dtype=float)
        for c, (x, w) in enumerate(zip(donors, weights, strict=True))
    ]
    return pd.concat(parts, ignore_index=True)


def test_a_relaxed_whole_weighs_a_thousand_times_as_much_as_a_class():
    # Class 0 falls short by 1, and class 1 could make up for all but a hair of that.
    reach = 0.99999
    data = one_recipient_each([[-1, -2], [-2, reach]], [1, 1])
    spreads, spread = data.groupby("c")["x"].std(), data["x"].std()

    def objective(p):
        gap = (1 - p) * reach - 2 * p
        own = -special.entr([p, 1 - p]).sum() + 1e4 / 2 * (gap / spreads[1]) ** 2
        return own / 2 + 1e3 * 1e4 / 2 * ((gap - 1) / 2 / spread) ** 2

    wanted = optimize.minimize_scalar(objective, bounds=(0, 1), options={"xatol": 1e-12}).x
    with pytest.warns(bk.ImbalanceWarning):
        plan = bk.calibrate(data, "y", "x", classes="c", overall=True, k=2, on_infeasible="relax")
    chances = plan.probabilities.set_index("donor")["probability"]
    assert chances[[1, 4]].tolist() == pytest.approx([1, wanted], rel=1e-3)


@pytest.mark.parametrize(("weight", "gain", "k"), [(0.29, 1.17, 4), (0.41, 1.23, 8)])
def test_lists_double_while_that_cuts_the_squared_gaps_by_a_sixth(weight, gain, k):
    # Class 0 falls short. Class 1 can help at any k, and class 2 only from its fifth donor.
    far = [3 + place / 100 for place in range(12)]
    donors = [[-1, -2, -3, -4, *(-5 * x for x in far)], [-1.5, 2, -2.1, 2.2, *far]]
    data = one_recipient_each([*donors, [-0.01, 0.02, -0.03, 0.04, *far]], [1, 1, weight])
    options = {"classes": "c", "weights": "w", "overall": True, "rng": 1}

    def squared_gaps(k):
        cells = bk.calibrate(data, "y", "x", k=k, **options).probabilities
        donor = data.loc[cells["donor"]]
        gaps = (donor["x"] * cells["probability"].to_numpy()).groupby(donor["c"]).sum()
        return np.average((gaps / data.groupby("c")["x"].std()) ** 2, weights=[1, 1, weight])

    short, longer, longest = map(squared_gaps, (4, 8, 16))
    assert (short / longer, longer / longest) == pytest.approx((gain, 1), abs=0.02)
    assert bk.calibrate(data, "y", "x", **options).k == k
