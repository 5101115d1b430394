"""Each sampler follows ψ and knows its variance, in one class and over several."""

import numpy as np
import pytest
from small_problems import (
    assert_follows_psi_with_its_variance,
    every_draw,
    sampling_problem,
    summed,
    total,
)

from bknn_opt._selection import methods
from bknn_opt._selection.cube import PooledCube, cube_for
from bknn_opt._selection.lottery import LotterySampler
from bknn_opt._selection.sampling import Draw, Selected


def test_independent_draws_follow_psi_and_state_their_exact_variance():
    given, _ = sampling_problem(0, recipients=3)
    draws = [each.draw for each in methods.Independent().draw(given, range(1000))]
    every = every_draw(given.psi)
    chances = given.psi[np.arange(3), every].prod(axis=1)
    totals = np.array([total(given, np.eye(4)[each]) for each in every])
    assert draws[0].flight[0] == pytest.approx(np.cov(totals, aweights=chances, ddof=0))
    assert draws[0].landing == 0
    shares = np.eye(4)[[each.slots for each in draws]].mean(axis=0)
    assert shares == pytest.approx(given.psi, abs=0.07)


def test_a_lottery_over_some_recipients_reports_the_gaps_of_the_whole_class():
    given, a = sampling_problem(1)
    members = np.array([1, 4, 5])
    sampler = LotterySampler(given, members, 2 * given.psi[members], 0.01)
    phi = np.tile(given.psi, (len(sampler.lottery.chances), 1, 1))
    phi[:, members] = np.eye(4)[sampler.lottery.draws]
    gaps = np.abs(np.einsum("sjc,jcq->sq", phi, a)).max(axis=1)
    chances = sampler.lottery.chances
    tolerance = gaps.mean()
    summary = sampler.summary(tolerance, exact=False)
    assert summary.draws == len(chances)
    assert summary.imbalance == pytest.approx(chances @ gaps)
    assert summary.chance == pytest.approx(chances @ (gaps <= tolerance))
    flown = Draw(np.full(6, 2), np.ones(1), np.zeros(1))
    landed = sampler.land(flown, 0)
    totals = [total(given, each) for each in phi]
    assert landed.landing[0] == pytest.approx(np.cov(totals, aweights=chances, ddof=0))
    assert (landed.flight, landed.landed) == (1, 3)
    assert landed.slots[[0, 2, 3]].tolist() == [2, 2, 2]
    assert flown.slots.tolist() == [2] * 6


def test_each_draw_of_a_lottery_is_picked_with_its_chance():
    given, _ = sampling_problem(0, recipients=2)
    sampler = LotterySampler(given, np.arange(2), given.psi, 0.01)
    start = Draw(np.zeros(2, np.int64), np.zeros(1), np.zeros(1))
    assert_follows_psi_with_its_variance(given, [sampler.land(start, seed) for seed in range(500)])


def classes_of(count, psi=None):
    """Classes of six recipients that are drawn together, and what each cell adds to the gap."""
    given, a = sampling_problem(0, recipients=6 * count, donors=30)
    given = given if psi is None else given._replace(psi=psi)
    classes = (given.of(own, given.psi[own]) for own in np.arange(6 * count).reshape(count, 6))
    return given._replace(classes=tuple(classes)), a


@pytest.mark.parametrize(("classes", "left"), [(0, 2), (0, 6), (4, 2), (4, 4), (4, 30)])
def test_a_flight_cut_short_keeps_the_totals_and_knows_its_variance(classes, left):
    given, a = classes_of(classes) if classes else sampling_problem(0, recipients=20)
    cube = cube_for(given)
    totals, variances, sizes = [], [], []
    for seed in range(250):
        draw, members, rest = cube.until(seed, left)
        phi = np.eye(4)[draw.slots]
        phi[members] = rest
        assert np.abs(np.einsum("jc,jcq->q", phi - given.psi, a)).max() < 1e-9
        assert not draw.landing.any()
        totals.append(total(given, phi - given.psi))
        variances.append(draw.flight[0])
        sizes.append(len(members))
    assert min(left, 5) <= max(sizes) <= left
    assert np.mean(variances) == pytest.approx(np.mean(np.square(totals)), rel=0.4)


def test_the_draw_of_a_whole_is_reported_class_by_class():
    given, a = classes_of(2)
    before = np.zeros(12, np.int64)
    after = np.repeat([1, 0, 2], [2, 9, 1])
    draw = Draw(after, np.ones(1), np.ones(1), 5, 1, np.array([0, 7, 8]))
    parts = given.by_class(Selected(draw, "exact", 9, 9, 3, "met", True, before))
    for part, span in zip(parts, (slice(6), slice(6, 12)), strict=True):
        assert np.array_equal(part.draw.slots, after[span])
        assert part.gap_before == pytest.approx(np.abs(summed(a[span], before[span])).max())
        assert part.gap_after == pytest.approx(np.abs(summed(a[span], after[span])).max())
        assert (part.draw.flight, part.draw.landing, part.draw.dropped) == (0, 0, 1)
    assert [(part.changed, part.draw.landed) for part in parts] == [(2, 1), (1, 2)]


def test_a_pooled_draw_follows_psi_and_knows_its_variance():
    """Two recipients of each class have a choice, so its flight leaves them to the pool."""
    given, _ = classes_of(6, np.tile([[0.5, 0.5, 0, 0]] * 2 + [[1, 0, 0, 0]] * 4, (6, 1)))
    draws = [each.draw for each in methods.ByCube("lp").draw(given, range(300))]
    assert_follows_psi_with_its_variance(given, draws)
    assert {len(each.pooled) for each in draws} == {12}
    cut_short = [PooledCube(given).until(seed, 2)[0].flight[0] for seed in range(50)]
    assert np.mean(cut_short) == pytest.approx(np.mean([each.flight for each in draws]), rel=0.3)


def test_a_whole_is_never_one_lottery_and_may_leave_nothing_to_pool():
    given, _ = classes_of(2)
    assert methods.ByLottery(0.0, 30, 0.0).prepare(given) is None
    given, _ = classes_of(2, np.eye(4)[[1] * 12])
    (whole,) = methods.ByCube("lp").draw(given, [0])
    for part in given.by_class(whole):
        assert (part.draw.slots.tolist(), part.changed, part.draw.landed) == ([1] * 6, 0, 0)
