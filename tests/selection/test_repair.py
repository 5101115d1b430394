"""The steps of a repair, and what each proves, against a list of every draw."""

from dataclasses import replace

import numpy as np
import pytest
from small_problems import (
    every_draw,
    random_class,
    sampling_problem,
    summed,
)

from bknn_opt._selection import deepening, exact


@pytest.fixture
def search_gives_up(monkeypatch):
    monkeypatch.setattr(deepening, "OPERATIONS", 0)


@pytest.fixture
def first_program_gives_up(monkeypatch, search_gives_up):
    fewest_changes = exact.Program.fewest_changes

    def only_with_a_hint(self, limit, work, hint=None):
        return ("UNKNOWN", None) if hint is None else fewest_changes(self, limit, work, hint)

    monkeypatch.setattr(exact.Program, "fewest_changes", only_with_a_hint)


def repaired(seed, factor, *, whole=False, work_limit=1.0, best_effort=True):
    """Repair a draw, with a tolerance of `factor` times the least gap that any draw has.

    Returns the repair, its gap and number of changes, and the same two for every possible draw.
    """
    given, a = sampling_problem(seed, recipients=5, k=3, shift=0.3, whole=whole)
    slots = np.zeros(5, np.int64)
    every = every_draw(given.psi)
    gaps = np.abs(summed(a, every)).max(axis=1)
    options = {"work_limit": work_limit, "best_effort": best_effort, "seed": 0}
    found = exact.repair(given.cells, given.psi, slots, tolerance=factor * gaps.min(), **options)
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


@pytest.mark.parametrize("seed", range(3))
def test_the_program_finishes_and_proves_what_the_search_leaves(search_gives_up, seed):
    found, (_, changed), (gaps, changes) = repaired(seed, 1)
    assert (found.outcome, found.proved) == ("met", True)
    assert changed == changes[gaps <= gaps.min() + 1e-8].min()
    found, (gap, changed), _ = repaired(seed, 0.99)
    assert (found.outcome, found.proved) == ("unreachable", True)
    assert gap == pytest.approx(gaps.min())
    assert changed == changes[gaps <= gaps.min() + 1e-8].min()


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
    search_gives_up, whole
):
    found, _, _ = repaired(0, 1, whole=whole, best_effort=False)
    assert found.proved == whole


@pytest.mark.parametrize(("recipients", "proved"), [(300, True), (301, False)])
def test_a_repair_is_proved_only_if_all_of_up_to_300_recipients_may_change(recipients, proved):
    problem, _ = random_class(0, recipients=recipients, q=1)
    x = np.zeros((len(problem.x), 1))
    x[[0, 1], 0] = [1, 2]
    problem = replace(problem, x=x, raw=x)
    donors = np.tile(np.arange(2, dtype=np.int32), (recipients, 1))
    psi = np.full((recipients, 2), 0.5)
    options = {"tolerance": 0.0, "work_limit": 0.0, "best_effort": False, "seed": 0}
    found = exact.repair(problem.cells(donors), psi, np.zeros(recipients, np.int64), **options)
    assert (found.outcome, found.proved) == ("unreachable" if proved else "work_limit", proved)


def test_a_draw_that_swaps_repaired_is_reached_again_by_fewer_changes(
    first_program_gives_up, monkeypatch
):
    monkeypatch.setattr(exact, "improve", lambda *given: np.ones(3, np.int64))
    problem, _ = random_class(0, recipients=3, q=1)
    x = np.zeros((11, 1))
    x[0] = 1
    donors = np.array([[0, 1], [2, 3], [4, 5]], np.int32)
    given = replace(problem, x=x, raw=x).cells(donors), np.full((3, 2), 0.5), np.zeros(3, np.int64)
    found = exact.repair(*given, tolerance=0.0, work_limit=1.0, best_effort=True, seed=0)
    assert found.slots.tolist() == [1, 0, 0]
