"""The balanced lottery, by direct summation and against the LP over every draw."""

import itertools

import numpy as np
import oracles
import pytest
from scipy import optimize, stats

import bknn_opt as bk
from bknn_opt._results.base import record_of
from bknn_opt._selection import lottery as lottery_module

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
BY_REGION = {"classes": "REG", "k": 10, "on_infeasible": "relax", "rng": 1}
AUX = ["P85", "P75", "CS82"]


def lottery_of(data, names, k, **options):
    """The result, the table of cells, and the lottery's draws as donor rows, with their chances."""
    plan = bk.calibrate(data, "y", names, weights="w", k=k, on_infeasible="relax", rng=1)
    result, record = plan.draw(selection="lottery", rng=1, **options), record_of(plan)
    (([only],), (lists,)) = record.prepared.values(), record.records
    donors = lists.group.rows[lists.donors[np.arange(len(lists.psi)), only.lottery.draws]]
    return result, plan.probabilities, donors, only.lottery.chances


def gaps(data, names, donors):
    own = data[data["y"].isna()]
    change = data[names].to_numpy()[donors] - own[names].to_numpy()
    return own["w"].to_numpy() @ change / own["w"].sum() / data[names].std().to_numpy()


@pytest.mark.parametrize("work_limit", [0, 0.003, 0.1])
@pytest.mark.parametrize("seed", range(12))
def test_the_marginals_are_psi_wherever_the_work_stops(seed, work_limit):
    shape = {"shift": seed % 3, "integers": seed % 2, "q": 1 + seed % 4, "n": 20 + 7 * seed}
    data, names = oracles.random_survey(seed, **shape)
    if seed % 4 == 1:  # a level that no recipient has forces zeros
        data["x0"] = ((data.index % 5 == 0) & data["y"].notna()).astype(float)
    _, cells, donors, chances = lottery_of(data, names, 3 + 2 * seed, work_limit=work_limit)
    place = np.searchsorted(np.flatnonzero(data["y"].isna()), cells["recipient_row"])
    held = donors[:, place] == cells["donor_row"].to_numpy()
    assert chances.min() > 0
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    assert chances @ held == pytest.approx(cells["probability"].to_numpy(), abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_it_reaches_the_optimum_of_the_full_program(seed):
    data, names = oracles.random_survey(seed, 20, 1 + seed % 3, shift=seed % 2, integers=seed > 6)
    result, cells, donors, chances = lottery_of(data, names, 4, tolerance=0.05)
    every = np.array(list(itertools.product(*cells.groupby("recipient_row").indices.values())))
    holds = np.zeros((len(cells), len(every)))
    holds[every, np.arange(len(every))[:, None]] = 1
    found = gaps(data, names, donors)
    centre = chances @ found
    costs = ((gaps(data, names, cells["donor_row"].to_numpy()[every]) - centre) ** 2).sum(axis=1)
    best = optimize.linprog(1e4 * costs, A_eq=holds, b_eq=cells["probability"]).fun / 1e4
    (row,) = result.lottery.itertuples()
    assert (row.proved, row.exact) == (True, True)
    assert chances @ ((found - centre) ** 2).sum(axis=1) == pytest.approx(best, rel=1e-5, abs=1e-9)
    largest = np.abs(found).max(axis=1)
    assert [row.cost, row.imbalance, row.chance] == pytest.approx(
        [best, chances @ largest, chances @ (largest <= 0.05)], rel=1e-5, abs=1e-9
    )
    totals = data["y"].to_numpy()[donors] @ data["w"][data["y"].isna()].to_numpy()
    assert result.variance["total"]["y"] == pytest.approx(
        chances @ (totals - chances @ totals) ** 2
    )


@pytest.mark.parametrize(
    ("overall", "limit", "n"), [(False, 30, 3000), (False, 4, 400), (True, 4, 400)]
)
def test_draws_follow_psi_and_have_the_stated_variance(overall, limit, n):
    data, names = oracles.random_survey(3, 50, 1, shift=overall)
    options = {"classes": "c", "k": 5, "overall": overall, "on_infeasible": "relax", "rng": 1}
    plan = bk.calibrate(data.assign(c=data.index % (1 + 3 * overall)), "y", names, **options)
    draws, cells = (
        plan.draw_many(n, selection="lottery", exact_limit=limit, rng=1),
        plan.probabilities,
    )
    drawn = draws.donor_rows[cells["recipient"]].to_numpy() == cells["donor_row"].to_numpy()
    low, high = stats.binom.interval(1 - 1e-4 / len(cells), n, cells["probability"].clip(0, 1))
    assert ((low <= drawn.sum(axis=0)) & (drawn.sum(axis=0) <= high)).all()
    assert draws.variance["total"]["y"] == pytest.approx(draws.totals["y"].var(), rel=0.25)
    assert draws[0].lottery["exact"].tolist() == [limit == 30]


def test_the_example_by_region_is_built_once_and_loses_its_rounding(mu, monkeypatch):
    plan = bk.calibrate(mu, "RMT85", AUX, **BY_REGION)
    first = plan.draw(selection="lottery", rng=1)
    assert first.variance["total"]["RMT85"] <= 9500
    monkeypatch.setattr(lottery_module, "build", None)
    assert plan.draw(selection="lottery", tolerance=0.1, rng=1).data.equals(first.data)
    assert not plan.draw(selection="lottery", rng=2).data.equals(first.data)


def test_workers_give_the_same_draw(mu):
    one, two = (
        bk.impute(mu, "RMT85", AUX, **BY_REGION, selection="lottery", work_limit=0.05, n_jobs=n)
        for n in (1, 2)
    )
    assert one.data.equals(two.data)


@pytest.mark.parametrize("options", [{"balance_on": []}, {"k": 1}, {"distance": "predictive"}])
@pytest.mark.parametrize("limit", [0, 100])
def test_edge_cases(mu, options, limit):
    mu["kind"] = mu["REG"].astype(str).mask(mu.index % 9 == 0)
    options |= {"on_infeasible": "relax", "exact_limit": limit, "work_limit": 0.02, "rng": 1}
    result = bk.impute(mu, ["RMT85", "kind"], AUX, selection="lottery", **options)
    assert result.data.notna().all(axis=None)
