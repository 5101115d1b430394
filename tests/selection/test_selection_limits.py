"""Which way of selecting serves a class, with how much work, and what it reports."""

from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
from bknn_opt._selection.pooled import Pooled
from bknn_opt._selection.urn import Selected, Targets, Urn
from small_problems import every_draw, random_class, random_psi, steps, summed

import bknn_opt as bk
from bknn_opt._selection import booth, capped, exact, methods
from bknn_opt._selection.cube import Cube, Draw
from bknn_opt.errors import SolverError

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.errors.BknnWarning")


@pytest.fixture(scope="module")
def plan():
    """Six recipients."""
    data, names = oracles.random_survey(0, 20, 1)
    return bk.calibrate(data, "y", names, weights="w", k=4, on_infeasible="relax", rng=1)


@pytest.mark.parametrize(
    ("selection", "limit", "calls"),
    [("auto", 6, [(0.3, False)]), ("auto", 5, []), ("exact", 0, [(3, True)]), ("cube", 6, [])],
)
def test_auto_repairs_up_to_the_limit_with_a_tenth_of_the_work(
    plan, monkeypatch, selection, limit, calls
):
    seen = []

    def repair(problem, donors, psi, slots, *, work_limit, best_effort, **others):
        seen.append((round(work_limit, 9), best_effort))
        return exact.Repair(slots, "met", True)

    monkeypatch.setattr(methods, "repair", repair)
    result = plan.draw(selection=selection, exact_limit=limit, work_limit=3, rng=1)
    assert seen == calls
    assert result.classes["method"][0] == ("exact" if selection == "exact" else "cube")


@pytest.mark.parametrize(("limit", "whole", "work"), [(6, True, 0.04), (5, False, 0.002)])
def test_a_lottery_that_only_lands_a_flight_gets_a_twentieth_of_the_work(
    plan, monkeypatch, limit, whole, work
):
    seen = []
    build = booth.build
    monkeypatch.setattr(booth, "build", lambda *given: seen.append(given[-1]) or build(*given))
    result = plan.draw(selection="lottery", exact_limit=limit, work_limit=0.04, rng=1)
    assert result.lottery["exact"].tolist() == [whole]
    assert seen == pytest.approx([work])


def urn_of(seed, **shape):
    problem, lists = random_class(seed, **shape)
    rng = np.random.default_rng(seed)
    targets = Targets(rng.normal(size=(len(problem.x), 1)), problem.d[:, None].copy(), lists)
    return Urn(problem, lists, random_psi(rng, lists), targets, problem)


def total(urn, phi):
    return (urn.targets.weight * phi * urn.targets.y[urn.donors, 0]).sum()


def test_independent_draws_follow_psi_and_state_their_exact_variance():
    urn = urn_of(0, recipients=3)
    draws = [each.draw for each in methods.Independent().draw(urn, range(1000))]
    every = every_draw(urn.psi)
    chances = urn.psi[np.arange(3), every].prod(axis=1)
    totals = np.array([total(urn, np.eye(4)[each]) for each in every])
    assert draws[0].flight[0] == pytest.approx(np.cov(totals, aweights=chances, ddof=0))
    assert draws[0].landing == 0
    shares = np.eye(4)[[each.slots for each in draws]].mean(axis=0)
    assert shares == pytest.approx(urn.psi, abs=0.07)


def test_a_lottery_over_some_recipients_reports_the_gaps_of_the_whole_class():
    urn = urn_of(1)
    members = np.array([1, 4, 5])
    sampler = booth.Booth(urn, members, 2 * urn.psi[members], 0.01)
    phi = np.tile(urn.psi, (len(sampler.lottery.chances), 1, 1))
    phi[:, members] = np.eye(4)[sampler.lottery.draws]
    gaps = np.abs(np.einsum("sjc,jcq->sq", phi, steps(urn.problem, urn.donors))).max(axis=1)
    chances = sampler.lottery.chances
    tolerance = gaps.mean()
    odds = sampler.odds(tolerance, exact=False)
    assert odds.draws == len(chances)
    assert odds.imbalance == pytest.approx(chances @ gaps)
    assert odds.chance == pytest.approx(chances @ (gaps <= tolerance))
    flown = Draw(np.full(6, 2), np.ones(1), np.zeros(1))
    landed = sampler.land(flown, 0)
    totals = [total(urn, each) for each in phi]
    assert landed.landing[0] == pytest.approx(np.cov(totals, aweights=chances, ddof=0))
    assert (landed.flight, landed.landed) == (1, 3)
    assert landed.slots[[0, 2, 3]].tolist() == [2, 2, 2]
    assert flown.slots.tolist() == [2] * 6


def classes_of(count, psi=None):
    """Classes of six recipients, as one urn."""
    urn = urn_of(0, recipients=6 * count, donors=30)
    urn = urn if psi is None else urn._replace(psi=psi)
    whole = urn.problem
    parts = []
    for own in np.arange(6 * count).reshape(count, 6):
        part = replace(
            whole, recipients=whole.recipients[own], d=whole.d[own], mask=whole.mask[own]
        )
        parts.append(Urn(part, urn.donors[own], urn.psi[own], urn.targets.of(own), part))
    return urn._replace(parts=tuple(parts))


@pytest.mark.parametrize(("classes", "left"), [(0, 2), (0, 6), (4, 2), (4, 4), (4, 30)])
def test_a_flight_cut_short_keeps_the_totals_and_knows_its_variance(classes, left):
    urn = classes_of(classes) if classes else urn_of(0, recipients=20)
    cube = Pooled(urn) if classes else Cube(urn.problem.cells(urn.donors), urn.psi, *urn.targets)
    a = steps(urn.problem, urn.donors)
    totals, variances, sizes = [], [], []
    for seed in range(250):
        draw, members, rest = cube.until(seed, left)
        phi = np.eye(4)[draw.slots]
        phi[members] = rest
        assert np.abs(np.einsum("jc,jcq->q", phi - urn.psi, a)).max() < 1e-9
        assert not draw.landing.any()
        totals.append(total(urn, phi - urn.psi))
        variances.append(draw.flight[0])
        sizes.append(len(members))
    assert min(left, 5) <= max(sizes) <= left
    assert np.mean(variances) == pytest.approx(np.mean(np.square(totals)), rel=0.4)


def test_the_draw_of_a_whole_is_reported_class_by_class():
    urn = classes_of(2)
    before = np.zeros(12, np.int64)
    after = np.repeat([1, 0, 2], [2, 9, 1])
    draw = Draw(after, np.ones(1), np.ones(1), 5, 1, np.array([0, 7, 8]))
    parts = urn.split(Selected(draw, "exact", 9, 9, 3, "met", True, before))
    for part, own, span in zip(parts, urn.parts, (slice(6), slice(6, 12)), strict=True):
        a = steps(own.problem, own.donors)
        assert np.array_equal(part.draw.slots, after[span])
        assert part.gap_before == pytest.approx(np.abs(summed(a, before[span])).max())
        assert part.gap_after == pytest.approx(np.abs(summed(a, after[span])).max())
        assert (part.draw.flight, part.draw.landing, part.draw.dropped) == (0, 0, 1)
    assert [(part.changed, part.draw.landed) for part in parts] == [(2, 1), (1, 2)]


def test_a_slight_overload_moves_along_a_chain_of_full_donors():
    donors = np.array([[0, 1], [0, 1], [1, 2], [2, 3], [4, -1]], np.int32)
    psi = np.array([[0.5 + 1e-8, 0.5 - 1e-8], [0.5, 0.5], [1e-8, 1 - 1e-8], [2e-8, 1], [1, 0]])
    units = capped._in_units(donors, psi, 5, 2**30)
    assert units.sum(axis=1).tolist() == [2**30] * 5
    assert np.bincount(donors[donors >= 0], units[donors >= 0]).max() == 2**30
    assert units.min() == units[4, 1] == 0
    assert units / 2**30 == pytest.approx(psi, abs=1e-7)


def test_an_overload_that_has_nowhere_to_go_is_refused():
    with pytest.raises(SolverError, match="exceed max_uses"):
        capped._in_units(np.array([[0, 1]] * 3, np.int32), np.full((3, 2), 0.5), 2, 2**30)


def test_two_recipients_never_share_a_donor_under_a_cap_of_one():
    data = pd.DataFrame({"x": [0, 1, 0.5, 0.5], "y": [1, 2, None, None]})
    plan = bk.calibrate(data, "y", "x", k=2, max_uses=1, balance_on=[], rng=1)
    rows = plan.draw_many(40, rng=1).donor_rows.to_numpy()
    assert set(map(tuple, rows)) == {(0, 1), (1, 0)}


@pytest.fixture
def first_program_gives_up(monkeypatch):
    fewest_changes = exact.Program.fewest_changes

    def only_with_a_hint(self, limit, work, hint=None):
        return ("UNKNOWN", None) if hint is None else fewest_changes(self, limit, work, hint)

    monkeypatch.setattr(exact.Program, "fewest_changes", only_with_a_hint)


def repaired(seed, factor, *, whole=False, work_limit=1.0, best_effort=True):
    """Repair a draw, with a tolerance of `factor` times the least gap that any draw has.

    Returns the repair, its gap and number of changes, and the same two for every possible draw.
    """
    urn = urn_of(seed, recipients=5, k=3, shift=0.3, whole=whole)
    slots = np.zeros(5, np.int64)
    every = every_draw(urn.psi)
    a = steps(urn.problem, urn.donors)
    gaps = np.abs(summed(a, every)).max(axis=1)
    options = {"work_limit": work_limit, "best_effort": best_effort, "seed": 0}
    found = exact.repair(*urn[:3], slots, tolerance=factor * gaps.min(), **options)
    own = np.abs(summed(a, found.slots)).max(), np.count_nonzero(found.slots)
    return found, own, (gaps, np.count_nonzero(every, axis=1))


@pytest.mark.parametrize("best_effort", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_tolerance_at_the_least_gap_is_met_and_one_below_it_is_unreachable(seed, best_effort):
    found, (gap, changed), (gaps, changes) = repaired(seed, 1, best_effort=best_effort)
    assert (found.outcome, found.proved) == ("met", True)
    assert changed == changes[gaps <= gaps.min() + 1e-8].min()
    found, (gap, changed), _ = repaired(seed, 0.99, best_effort=best_effort)
    assert (found.outcome, found.proved) == ("unreachable", True)
    assert gap == pytest.approx(gaps.min() if best_effort else gaps[0])


@pytest.mark.parametrize("best_effort", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_swaps_take_over_if_the_program_runs_out_of_work(first_program_gives_up, seed, best_effort):
    found, (gap, changed), (gaps, changes) = repaired(seed, 3, best_effort=best_effort)
    assert gaps[0] > 3 * gaps.min(), "the first draw must need a repair"
    assert (found.outcome, found.proved) == ("met", False)
    assert gap <= 3 * gaps.min() + 1e-8
    if best_effort:
        assert changed == changes[gaps <= 3 * gaps.min()].min()


def test_without_work_a_draw_stays_and_nothing_is_proved(monkeypatch):
    monkeypatch.setattr(exact.Program, "fewest_changes", lambda *given: ("UNKNOWN", None))
    found, (_, changed), _ = repaired(0, 1, work_limit=0, best_effort=False)
    assert (found.outcome, found.proved, changed) == ("work_limit", False, 0)


@pytest.mark.parametrize("whole", [True, False])
def test_without_best_effort_the_program_is_tried_at_unknown_reach_only_in_whole_numbers(
    monkeypatch, whole
):
    monkeypatch.setattr(exact, "within_reach", lambda *given: None)
    found, _, _ = repaired(0, 1, whole=whole, best_effort=False)
    assert found.proved == whole


def assert_follows_psi_with_its_variance(urn, draws):
    phi = np.eye(urn.psi.shape[1])[[each.slots for each in draws]]
    assert phi.mean(axis=0) == pytest.approx(urn.psi, abs=2.5 / np.sqrt(len(draws)))
    squares = np.array([total(urn, each - urn.psi) ** 2 for each in phi])
    excess = squares - [each.flight[0] + each.landing[0] for each in draws]
    assert abs(excess.mean()) < 4.5 * excess.std() / np.sqrt(len(draws))


def test_a_pooled_draw_follows_psi_and_knows_its_variance():
    """Two recipients of each class have a choice, so its flight leaves them to the pool."""
    urn = classes_of(6, np.tile([[0.5, 0.5, 0, 0]] * 2 + [[1, 0, 0, 0]] * 4, (6, 1)))
    draws = [each.draw for each in methods.ByCube("lp").draw(urn, range(300))]
    assert_follows_psi_with_its_variance(urn, draws)
    assert {len(each.pooled) for each in draws} == {12}
    cut_short = [Pooled(urn).until(seed, 2)[0].flight[0] for seed in range(50)]
    assert np.mean(cut_short) == pytest.approx(np.mean([each.flight for each in draws]), rel=0.3)


def test_a_whole_is_never_one_lottery_and_may_leave_nothing_to_pool():
    urn = classes_of(2)
    assert methods.ByLottery(0.0, 30, 0.0).prepare(urn) is None
    urn = classes_of(2, np.eye(4)[[1] * 12])
    (whole,) = methods.ByCube("lp").draw(urn, [0])
    for part in urn.split(whole):
        assert (part.draw.slots.tolist(), part.changed, part.draw.landed) == ([1] * 6, 0, 0)


def test_a_capped_draw_follows_psi_keeps_the_cap_and_knows_its_variance():
    """Four pairs of recipients, each of which fills one donor and shares two others."""
    urn = urn_of(0, recipients=8, donors=12, k=3, q=1)
    donors = np.arange(12, dtype=np.int32).reshape(4, 3).repeat(2, axis=0)
    psi = np.tile([[0.75, 0.125, 0.125], [0.25, 0.25, 0.5]], (4, 1))
    problem = replace(urn.problem, cap=1)
    urn = Urn(problem, donors, psi, urn.targets._replace(at=donors), problem)
    draws = [each.draw for each in methods.ByCube("lp").draw(urn, range(300))]
    assert all(len(set(donors[np.arange(8), each.slots])) == 8 for each in draws)
    assert_follows_psi_with_its_variance(urn, draws)


def test_under_a_cap_auto_is_the_cube_since_a_repair_could_break_it():
    assert methods.method_of(bk.Step("y", "x", max_uses=2)) == methods.ByCube("lp")


def test_auto_says_exact_where_it_changed_a_donor(plan, monkeypatch):
    def repair(problem, donors, psi, slots, **options):
        return exact.Repair(np.append((slots[:2] + 1) % 4, slots[2:]), "met", True)

    monkeypatch.setattr(methods, "repair", repair)
    table = plan.draw(selection="auto", rng=1).classes
    assert (table["method"][0], table["changed"][0]) == ("exact", 2)


def test_each_draw_of_a_lottery_is_picked_with_its_chance():
    urn = urn_of(0, recipients=2)
    sampler = booth.Booth(urn, np.arange(2), urn.psi, 0.01)
    start = Draw(np.zeros(2, np.int64), np.zeros(1), np.zeros(1))
    assert_follows_psi_with_its_variance(urn, [sampler.land(start, seed) for seed in range(500)])


def test_each_digit_of_a_capped_draw_adds_its_own_variance():
    """One coin moves a chance of 1/4 to 0 or 1/2. From 1/2, a second moves it to 0 or 1."""
    urn = urn_of(0, recipients=2, k=3, q=1)._replace(psi=np.array([[0.25, 0.75, 0], [1, 0, 0]]))
    step = (total(urn, np.eye(3)[[0, 0]]) - total(urn, np.eye(3)[[1, 0]])) ** 2
    draws = [capped.Capped(urn, 2).draw(seed, "lp") for seed in range(20)]
    shares = {round((each.flight[0] + each.landing[0]) / step, 9) for each in draws}
    assert shares == {1 / 16, 1 / 16 + 1 / 4}
    assert {each.landed for each in draws} == {1}


@pytest.mark.parametrize(("cap", "plain"), [(2, False), (3, True)])
def test_a_cap_that_no_draw_could_break_leaves_the_plain_cube(cap, plain):
    urn = urn_of(0, recipients=3, k=2, q=1)
    donors = np.array([[0, 1], [0, 2], [0, 3]], np.int32)
    psi = np.full((3, 2), 0.5)
    urn = urn._replace(donors=donors, psi=psi, targets=urn.targets._replace(at=donors))
    with_cap = urn._replace(problem=replace(urn.problem, cap=cap))
    one, other = (
        [each.draw.slots for each in methods.ByCube("lp").draw(given, range(20))]
        for given in (urn, with_cap)
    )
    assert np.array_equal(one, other) == plain


@pytest.mark.parametrize(("recipients", "proved"), [(300, True), (301, False)])
def test_a_repair_is_proved_only_if_all_of_up_to_300_recipients_may_change(recipients, proved):
    problem, _ = random_class(0, recipients=recipients, q=1)
    x = np.zeros((len(problem.x), 1))
    x[[0, 1], 0] = [1, 2]
    problem = replace(problem, x=x, raw=x)
    donors = np.tile(np.arange(2, dtype=np.int32), (recipients, 1))
    psi = np.full((recipients, 2), 0.5)
    options = {"tolerance": 0.0, "work_limit": 0.0, "best_effort": False, "seed": 0}
    found = exact.repair(problem, donors, psi, np.zeros(recipients, np.int64), **options)
    assert (found.outcome, found.proved) == ("unreachable" if proved else "work_limit", proved)


def test_a_draw_that_swaps_repaired_is_reached_again_by_fewer_changes(
    first_program_gives_up, monkeypatch
):
    monkeypatch.setattr(exact, "improve", lambda *given: np.ones(3, np.int64))
    problem, _ = random_class(0, recipients=3, q=1)
    x = np.zeros((11, 1))
    x[0] = 1
    donors = np.array([[0, 1], [2, 3], [4, 5]], np.int32)
    given = replace(problem, x=x, raw=x), donors, np.full((3, 2), 0.5), np.zeros(3, np.int64)
    found = exact.repair(*given, tolerance=0.0, work_limit=1.0, best_effort=True, seed=0)
    assert found.slots.tolist() == [1, 0, 0]
