"""What rules say of single rows, worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from bknn_opt._relations.coverage import Coverage
from bknn_opt._relations.system import System, key_of
from bknn_opt._table.columns import Columns
from bknn_opt._table.precision import Precision

NAN = np.nan
INF = np.inf


def system(rules, guessed=(), coverage=None, **columns):
    return System.of(Columns(pd.DataFrame(columns), None), rules, guessed, coverage)


def limits(rules, name, guessed=(), **columns):
    """In the first row."""
    first = system(rules, guessed, **columns).at(np.array([0])).consistent()
    return [end.item() for end in first.limits(key_of(name))]


@pytest.mark.parametrize(
    ("values", "decimals"),
    [
        ([1, 20, -3], 0),
        ([1.5, 0.25, NAN], 2),
        ([5.4e-79, 3.0], 0),
        (np.float32([1.1, 3.354]), 3),
        ([*np.float32([1.1, 3.354]), 2.1], 3),
        (np.float32([np.pi, np.e]), None),
        ([np.pi, np.e], None),
    ],
)
def test_the_decimals_of_a_column(values, decimals):
    assert Precision.of(np.array(values, float)).decimals == decimals


def test_two_equalities_settle_two_unknowns_that_neither_settles_alone():
    rules = ["a + b == total", "a - b == gap"]
    assert limits(rules, "a", a=[NAN, 1], b=[NAN, 1], total=[10, 2], gap=[-14, 0]) == [-2, -2]


def test_two_products_settle_two_unknowns():
    rules = ["area == a * b", "shape == a / b"]
    assert limits(rules, "a", a=[NAN, 1], b=[NAN, 1], area=[24, 1], shape=[1.5, 1]) == [6, 6]


def test_a_part_must_leave_room_for_the_other_unknown_parts():
    rules = ["total == a + b + c", "a >= 0 and b >= 2 and b <= 5"]
    assert limits(rules, "a", a=[NAN, 1], b=[NAN, 2], c=[3, 1], total=[20, 4]) == [12, 15]


@pytest.mark.parametrize(
    ("rule", "seen", "expected"),
    [
        ("x < y", 1, [-INF, 6]),
        ("x < y", 1.25, [-INF, 6.99]),
        ("not x < y", 1, [7, INF]),
        ("2 * x <= y", 1, [-INF, 3]),
        ("2 * x <= y", 1.5, [-INF, 3.5]),
        ("2.5 < x < y - 0.5", 1, [3, 6]),
        ("abs(x - y) <= 1", 1, [6, 8]),
        ("y != 7 or 2 <= x <= 3", 1, [2, 3]),
        ("y == 7 or 2 <= x <= 3", 1, [-INF, INF]),
    ],
)
def test_a_limit_is_a_value_that_the_column_can_have(rule, seen, expected):
    assert limits([rule], "x", x=[NAN, seen], y=[7, 9]) == expected


@pytest.mark.parametrize(
    ("rule", "y"),
    [
        ("y == 1e4 * z / x ** 2", 1e4 * 3 / 2.5**2),
        ("y == z - 4 / (x + 1)", 3 - 4 / 3.5),
        ("log(y) == -x * z", np.exp(-7.5)),
        ("y == z ** x", 3**2.5),
        ("y == exp(x) / z", np.exp(2.5) / 3),
        ("y == (x - z) / x", -0.2),
        ("y == max(x, 1) * z", 7.5),
    ],
)
def test_a_formula_is_solved_for_any_column(rule, y):
    assert limits([rule], "x", x=[NAN, 1.25], y=[y, NAN], z=[3, NAN]) == [2.5, 2.5]


@pytest.mark.parametrize(
    ("rule", "y", "seen"), [("y == x ** 2 * z", 12, -1), ("y == x * (z - 3)", 0, 1)]
)
def test_a_formula_with_several_solutions_settles_nothing(rule, y, seen):
    assert limits([rule], "x", x=[NAN, seen], y=[y, NAN], z=[3, NAN]) == [-INF, INF]


def test_a_sum_is_exact_but_for_floating_point():
    found = system(["t == a + b"], a=[0.1, 0.1], b=[0.2, 0.2], t=[0.3, 0.4])
    assert found.holding().tolist() == [[1, 0]]


def test_a_formula_allows_for_rounding_and_no_more():
    found = system(["r == a / b"], a=[10.1, 10.1], b=[3.1, 3.1], r=[3.3, 3.4])
    assert found.holding().tolist() == [[1, 0]]


def test_a_count_is_taken_as_exact_if_the_rows_bear_that_out():
    n = np.array([1, 2, 3, 4, 5, 1])
    pay = np.array([2.5, 5, 7.5, 10, 12.5, 3.2])
    assert system(["pay == n * rate"], pay=pay, n=n, rate=2.5).holding()[0, -1] == 0
    pay[:4] += 0.7
    assert system(["pay == n * rate"], pay=pay, n=n, rate=2.5).holding().all()


def test_a_sum_of_rounded_parts_can_be_written_with_a_tolerance():
    columns = {"a": [NAN, 1, 1], "b": [4, 2, 2], "t": [9, 4, 5]}
    assert limits(["abs(t - (a + b)) <= 1"], "a", **columns) == [5, 5]
    assert limits(["abs(t - (a + b)) <= 2"], "a", **columns) == [3, 7]
    assert system(["abs(t - (a + b)) <= 1"], **columns).holding()[0, 1:].tolist() == [1, 0]


def test_a_declared_range_outranks_an_equality_which_outranks_a_guess():
    columns = {"a": [NAN, 1], "b": [12, 1], "t": [9, 2]}
    assert limits(["t == a + b"], "a", ["a >= 0"], **columns) == [-3, -3]
    assert limits(["t == a + b", "a >= 0"], "a", **columns) == [0, INF]


@pytest.mark.parametrize(("total", "refuted"), [(4, []), (6, [{"t", "a", "b"}])])
def test_the_observed_rows_show_whether_a_part_that_was_not_asked_is_zero(total, refuted):
    coverage = Coverage({"b": np.array([True, False])})
    found = system(["t == a + b"], (), coverage, t=[total, 2], a=[4, 1], b=[NAN, 1])
    assert list(coverage.refuting_zeros(found.relations, found.values)) == refuted


@pytest.mark.parametrize(("without_zeros", "least"), [([], 9), ([frozenset("tab")], -INF)])
def test_a_part_that_was_not_asked_is_zero_or_else_lifts_the_equality(without_zeros, least):
    coverage = Coverage({"b": np.array([True, False])}, without_zeros=without_zeros)
    found = system(["t == a + b"], (), coverage, t=[9, 2], a=[NAN, 1], b=[NAN, 1])
    assert found.at(np.array([0])).limits(key_of("a")).low.item() == least
