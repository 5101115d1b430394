"""The draw under a cap on the uses of a donor."""

import numpy as np
import pandas as pd
import pytest
from small_problems import assert_follows_psi_with_its_variance, sampling_problem, total

import bknn_opt as bk
from bknn_opt._problem import Cap
from bknn_opt._selection import capped, methods
from bknn_opt.errors import SolverError

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.errors.BknnWarning")


def test_a_slight_overload_moves_along_a_chain_of_full_donors():
    donors = np.array([[0, 1], [0, 1], [1, 2], [2, 3], [4, -1]], np.int32)
    psi = np.array([[0.5 + 1e-8, 0.5 - 1e-8], [0.5, 0.5], [1e-8, 1 - 1e-8], [2e-8, 1], [1, 0]])
    units, room = capped._in_units(donors, psi, Cap(1), 5)
    assert units.sum(axis=1).tolist() == [2**30] * 5
    assert np.bincount(donors[donors >= 0], units[donors >= 0]).max() == 2**30
    assert room.tolist() == (2**30 - np.bincount(donors[donors >= 0], units[donors >= 0])).tolist()
    assert units.min() == units[4, 1] == 0
    assert units / 2**30 == pytest.approx(psi, abs=1e-7)


def test_an_overload_that_has_nowhere_to_go_is_refused():
    with pytest.raises(SolverError, match="exceed max_uses"):
        capped._in_units(np.array([[0, 1]] * 3, np.int32), np.full((3, 2), 0.5), Cap(1), 2)


def test_two_recipients_never_share_a_donor_under_a_cap_of_one():
    data = pd.DataFrame({"x": [0, 1, 0.5, 0.5], "y": [1, 2, None, None]})
    plan = bk.calibrate(data, "y", "x", k=2, max_uses=1, balance_on=[], rng=1)
    rows = plan.draw_many(40, rng=1).donor_rows.to_numpy()
    assert set(map(tuple, rows)) == {(0, 1), (1, 0)}


def on_lists(given, donors, psi, cap):
    cells = given.cells._replace(donors=donors, counts=(donors >= 0).sum(axis=1))
    targets = given.targets._replace(at=donors)
    return given._replace(cells=cells, extended=cells, psi=psi, targets=targets, cap=cap)


@pytest.mark.parametrize(
    "method", [methods.ByCube("lp"), methods.ByLottery(0.0, 30, 0.0)], ids=["cube", "lottery"]
)
def test_a_capped_draw_follows_psi_keeps_the_cap_and_knows_its_variance(method):
    """Four pairs of recipients, each of which fills one donor and shares two others."""
    given, _ = sampling_problem(0, recipients=8, donors=12, k=3, q=1)
    donors = np.arange(12, dtype=np.int32).reshape(4, 3).repeat(2, axis=0)
    psi = np.tile([[0.75, 0.125, 0.125], [0.25, 0.25, 0.5]], (4, 1))
    given = on_lists(given, donors, psi, Cap(1))
    draws = [each.draw for each in method.draw(given, range(300))]
    assert all(len(set(donors[np.arange(8), each.slots])) == 8 for each in draws)
    assert_follows_psi_with_its_variance(given, draws)


def test_each_digit_of_a_capped_draw_adds_its_own_variance():
    """One coin moves a chance of 1/4 to 0 or 1/2. From 1/2, a second moves it to 0 or 1.

    `landed` counts the coins of the last digit.
    """
    given, _ = sampling_problem(0, recipients=2, k=3, q=1)
    given = given._replace(psi=np.array([[0.25, 0.75, 0], [1, 0, 0]]))
    step = (total(given, np.eye(3)[[0, 0]]) - total(given, np.eye(3)[[1, 0]])) ** 2
    rounding = capped.CappedRounding(given._replace(cap=Cap(2)), methods.ByCube("lp").sampler)
    draws = [rounding.draw(seed).draw for seed in range(20)]
    found = {(round((each.flight[0] + each.landing[0]) / step, 9), each.landed) for each in draws}
    assert found == {(1 / 16, 0), (1 / 16 + 1 / 4, 1)}


@pytest.mark.parametrize(("cap", "plain"), [(2, False), (3, True)])
def test_a_cap_that_no_draw_could_break_leaves_the_plain_cube(cap, plain):
    given, _ = sampling_problem(0, recipients=3, k=2, q=1)
    donors = np.array([[0, 1], [0, 2], [0, 3]], np.int32)
    psi = np.full((3, 2), 0.5)
    given = on_lists(given, donors, psi, None)
    with_cap = given._replace(cap=Cap(cap))
    one, other = (
        [each.draw.slots for each in methods.ByCube("lp").draw(problem, range(20))]
        for problem in (given, with_cap)
    )
    assert np.array_equal(one, other) == plain
