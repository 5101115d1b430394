"""How much evidence a skip pattern needs, and how its follow-ups steer a filter's donors."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from bknn_opt._chain.filters import ByThreshold, Filters
from bknn_opt._chain.skip_evidence import CODED, FOLLOWED, SUSPECTED, guess_condition
from bknn_opt._survey import follow_ups
from bknn_opt._table.columns import Columns


def guess(values, empty, standard=FOLLOWED, idle_filters=0):
    data = pd.DataFrame({"f": values})
    for number in range(idle_filters):
        data[f"idle{number}"] = np.arange(len(data)) // 2 % 2
    filters = Filters(Columns(data, None), data.columns)
    everyone = np.ones(len(data), bool)
    return guess_condition(np.asarray(empty), everyone, filters, lambda name: True, standard)


def abroad(rows, at_home=400):
    """Nobody abroad answers, and half of those at home do."""
    place = np.repeat(["home", "abroad"], [at_home, rows])
    return place, (place == "abroad") | (np.arange(len(place)) % 2 == 0)


@pytest.mark.parametrize(
    ("standard", "idle_filters", "fewest"),
    [(FOLLOWED, 0, 21), (FOLLOWED, 7, 24), (CODED, 0, 11), (SUSPECTED, 0, 30)],
)
def test_the_chance_of_an_empty_value_counts_every_value_and_filter_tried(
    standard, idle_filters, fewest
):
    """Two values give 2 / 2²¹, just under one in a million. Eight filters need three rows more."""
    assert guess(*abroad(fewest), standard, idle_filters) == "f == 'home'"
    assert guess(*abroad(fewest - 1), standard, idle_filters) is None


def test_a_suspected_pattern_is_beyond_one_chance_in_a_million_too():
    """Where a quarter answer, 2 × 0.75ⁿ falls below that at 51 rows."""
    for rows, found in ((50, False), (51, True)):
        place, empty = abroad(rows, at_home=4000)
        empty |= np.arange(len(place)) % 4 == 1
        assert (guess(place, empty, SUSPECTED) is not None) == found


@pytest.mark.parametrize(("strays", "suspected"), [(5, True), (7, False)])
def test_a_suspected_pattern_may_have_three_strays_in_a_hundred(strays, suspected):
    place, empty = abroad(200, at_home=2000)
    empty[-strays:] = False
    assert guess(place, empty) is None
    assert (guess(place, empty, SUSPECTED) is not None) == suspected


@pytest.mark.parametrize("sign", [1, -1])
def test_a_threshold_needs_a_run_that_the_nonresponse_beside_it_cannot_explain(sign):
    seen = set()
    for run in range(36, 51):
        row = np.arange(500)
        empty = (row < run) | ((row - run) % 2 == 1)
        # The 50 rows beside it are half empty, and the threshold is one of 500.
        chance = 500 * stats.betabinom.pmf(run, run, 26, 26)
        assert (guess(sign * row, empty) is not None) == (chance < 1e-6)
        seen.add(chance < 1e-6)
    assert seen == {False, True}


def test_an_ordered_value_is_judged_against_the_nonresponse_of_its_neighbour():
    grade = np.repeat([1, 2, 3, 4], [300, 300, 100, 30])
    empty = (grade == 4) | (grade == 3) & (np.arange(730) % 10 > 0)
    assert guess(grade, empty) is None
    assert guess(np.array(list(" abcd"))[grade], empty) == "f != 'd'"


@pytest.mark.parametrize(
    ("values", "low", "high", "condition"),
    [
        ([9.5, 10.5, 19.5, 20.5], (1, 0), (2, 3), "10 <= f < 20"),
        ([10.0, 10.5, 20.0, 20.5], (1, 0), (2, 3), "10 < f <= 20"),
        ([0.0, 0.5, 7.25], (1, 0), None, "f > 0"),
        ([1.21, 1.234, 1.251], None, (1, 2), "f < 1.24"),
        ([11.0, 17.0, 23.0, 31.0], (1, 0), (2, 3), "17 <= f <= 23"),
    ],
)
def test_a_limit_is_the_roundest_that_parts_the_answers_from_the_rest(values, low, high, condition):
    assert ByThreshold("f", np.array(values)).condition(low, high) == condition


def test_raking_multiplies_every_recipients_odds_by_one_factor():
    chance = np.array([0.2, 0.5, 0.7, 1.0])
    d = np.array([1.0, 4.0, 2.0, 3.0])

    def moved(factor):
        return factor * chance / (factor * chance + 1 - chance)

    wanted = moved(optimize.brentq(lambda factor: d @ moved(factor) - 5, 0.01, 10))
    raked = follow_ups._raked(np.column_stack([chance, 1 - chance]), d, np.array([5.0, 5.0]))
    assert raked[:, 0] == pytest.approx(wanted, abs=1e-3)
