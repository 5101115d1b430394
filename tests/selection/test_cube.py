import itertools

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import binom

import bknn_opt as bk
from bknn_opt._selection import cube, landing


def assert_frequencies_follow_psi(draws):
    cells, n = draws.plan.probabilities, len(draws)
    drawn = draws.donor_rows
    counts = np.array([(drawn[c.recipient] == c.donor_row).sum() for c in cells.itertuples()])
    assert counts.sum() == drawn.size
    psi = cells["probability"].to_numpy()
    tail = np.minimum(binom.cdf(counts, n, psi), binom.sf(counts - 1, n, psi))
    assert tail.min() > 1e-4 / len(cells)
    common = (psi > 0.02) & (psi < 0.98)
    scores = (counts - n * psi)[common] / np.sqrt(n * psi * (1 - psi))[common]
    assert (scores**2).mean() < 1 + 5 * np.sqrt(2 / common.sum())


@pytest.mark.parametrize(
    "options", [{"landing": "lp"}, {"landing": "drop"}, {"selection": "independent"}], ids=str
)
@pytest.mark.parametrize("integers", [False, True])
def test_donor_frequencies_equal_psi(options, integers):
    # With so few recipients, the landing decides a large part of each draw.
    data, names = oracles.random_survey(1, 70, 3, missing=0.1, integers=integers)
    plan = bk.calibrate(data, "y", names, weights="w", k=9, rng=1)
    assert_frequencies_follow_psi(plan.draw_many(6000, rng=2, **{"selection": "cube"} | options))


def test_frequencies_equal_psi_when_flown_in_blocks_and_landed_both_ways(monkeypatch):
    monkeypatch.setattr(cube, "_BLOCK_VALUES", 1)
    monkeypatch.setattr(cube, "_RESERVE", 8)
    monkeypatch.setattr(cube, "MAX_COMBINATIONS", 4)
    data, names = oracles.random_survey(2, 600, 3)
    draws = bk.calibrate(data, "y", names, weights="w", k=4, rng=1).draw_many(1200, rng=3)
    assert draws.classes["dropped"].max() > 0
    assert draws.classes["landed"].max() <= 3
    assert_frequencies_follow_psi(draws)


def awkward_survey(seed):
    rng = np.random.default_rng(seed)
    data, names = oracles.random_survey(
        seed, int(rng.integers(30, 500)), int(rng.integers(1, 6)), integers=seed % 3 == 0
    )
    if seed % 2:
        data["g"] = rng.choice(list("abcd"), len(data))
        names = [*names, "g"]
    if seed % 5 == 0:
        data["w"] = np.exp(rng.normal(0, 3, len(data)))
    if seed % 7 == 0:
        data["x0"] = np.exp(2 * data["x0"].clip(0, 8))
    return data, names, int(rng.integers(2, 15))


@pytest.mark.filterwarnings("ignore::bknn_opt.ImbalanceWarning")
@pytest.mark.parametrize("seed", range(40))
def test_properties_of_a_draw(seed, monkeypatch):
    data, names, k = awkward_survey(seed)
    before, plan = (
        data.copy(),
        bk.calibrate(data, "y", names, weights="w", k=k, on_infeasible="relax", rng=seed),
    )
    flown, land = [], cube.Cube._land

    def spy(self, walk, *arguments):
        flown.append(walk.phi.copy())
        return land(self, walk, *arguments)

    monkeypatch.setattr(cube.Cube, "_land", spy)
    result = plan.draw(selection="cube", landing=["lp", "drop"][seed % 4 == 0], rng=seed)

    gaps, donors = data["y"].isna(), result.donors
    assert donors["recipient"].tolist() == data.index[gaps].tolist()
    assert (donors["probability"] > 0).all()
    np.testing.assert_array_equal(result.data["y"][gaps], data["y"][donors["donor"]])
    pd.testing.assert_frame_equal(
        result.data.mask(result.imputed.reindex_like(data).eq(True)), data
    )
    pd.testing.assert_frame_equal(data, before)

    x = pd.get_dummies(data[names]).astype(float)
    q = np.linalg.matrix_rank(np.cov(((x - x.mean()) / x.std()).T))
    (phi,) = flown
    assert ((phi > 0).sum(axis=1) > 1).sum() == result.classes["landed"][0] <= q
    np.testing.assert_allclose(phi.sum(axis=1), 1, atol=1e-8)
    x["w"], unit = data["w"], (x.std() * data["w"][gaps].sum()).to_numpy()
    cells, columns = plan.probabilities, list(x)[:-1]
    moved = cells.assign(probability=phi.ravel() - cells["probability"])
    np.testing.assert_allclose(oracles.weighted_gap(x, columns, moved) / unit, 0, atol=1e-7)
    balance = result.balance
    rounding = (balance["achieved"] - balance["expected"]).abs()
    assert (rounding <= balance["rounding_bound"] + 1e-7 * unit).all()


def test_a_long_flight_keeps_the_totals():
    data, names = oracles.random_survey(0, 60_000, 4)
    result = bk.impute(data, "y", names, weights="w", k=12, rng=1)
    assert result.classes["landed"][0] <= 4
    donors = result.donors.assign(probability=1.0)
    # Four recipients' worth of rounding, where independent draws leave over a hundred's.
    assert np.abs(oracles.weighted_gap(data, names, donors)).max() < 4


@pytest.mark.parametrize("seed", range(20))
def test_the_landing_lottery_is_the_optimum_of_its_lp(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 5, rng.integers(1, 5))
    starts = np.append(0, sizes.cumsum())
    even = seed % 3 == 0  # makes the LP degenerate
    p = np.concatenate([np.full(n, 1 / n) if even else rng.dirichlet(np.ones(n)) for n in sizes])
    held = np.array([c[::-1] for c in itertools.product(*map(range, sizes[::-1]))]) + starts[:-1]
    cost = rng.random(len(held))
    holds = (held[:, :, None] == np.arange(len(p))).any(axis=1)
    support, chances = landing.best_lottery(starts, p, held, cost)
    np.testing.assert_allclose(chances @ holds[support], p, atol=1e-12)
    assert chances @ cost[support] == pytest.approx(linprog(cost, A_eq=holds.T, b_eq=p).fun)


@pytest.mark.filterwarnings("ignore:.*rank correlation")  # ten donors blur the small towns
def test_many_draws_agree_with_single_ones(mu):
    plan = bk.calibrate(mu, "RMT85", oracles.MU_AUX, weights="w", k=10, rng=1)
    draws = plan.draw_many(5, rng=7)
    pd.testing.assert_frame_equal(draws[0].data, plan.draw(rng=7).data)
    totals = [(each.data["RMT85"] * mu["w"]).sum() for each in draws]
    np.testing.assert_allclose(draws.totals["RMT85"], totals)
    assert len(set(totals)) == 5
    np.testing.assert_array_equal(draws.donor_rows.iloc[-1], draws[-1].donors["donor_row"])


@pytest.mark.parametrize("rng", [None, np.random.default_rng(1), np.random.SeedSequence(2), [3, 4]])
@pytest.mark.filterwarnings("ignore:.*rank correlation")  # some unseeded draws fail that check
def test_the_recorded_seed_reproduces_any_run(mu, rng):
    first = bk.impute(mu, "RMT85", oracles.MU_AUX, k=10, rng=rng)
    again = bk.calibrate(mu, "RMT85", oracles.MU_AUX, k=10, rng=first.seed).draw(rng=first.seed)
    pd.testing.assert_frame_equal(first.donors, again.donors)


@pytest.mark.parametrize("selection", ["cube", "exact", "independent"])
def test_exact_zeros_and_ones_in_psi(selection):
    data = pd.DataFrame({"x": [0, 1, 10, 10, 11, 0, 10], "y": [1, 2, 3, 4, 5, None, None]})
    plan = bk.calibrate(data, "y", "x", k=3, rng=1)
    assert set(plan.probabilities["probability"]) == {0, 0.5, 1}
    donors = plan.draw_many(200, selection=selection, rng=1).donor_rows
    assert (set(donors[5]), set(donors[6])) == ({0}, {2, 3})
