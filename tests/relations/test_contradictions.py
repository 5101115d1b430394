"""Rules that no record could meet."""

import ast
import itertools
from functools import reduce

import numpy as np
import pandas as pd
import pytest

from bknn_opt._relations import contradictions, farkas
from bknn_opt._relations.contradictions import refuse_contradictions
from bknn_opt._table.columns import Columns
from bknn_opt.errors import InputError

# No row is complete, so none can show that rules are met.
DATA = pd.DataFrame(
    {
        "x": [1.0, None, None, None],
        "y": [None, 2.0, None, None],
        "z": [None, None, 3.0, None],
        "kg": [70.1, None, None, None],
        "lb": [None, 154.5, None, None],
        "u": [np.pi, None, None, None],
        "v": [None, np.e, None, None],
        "single": np.array([0.1, np.nan, np.nan, np.nan], np.float32),
        "job": [None, None, "none", "paid"],
        "owns": pd.array([None, None, None, True], "boolean"),
        "day": pd.to_datetime([None, None, None, "2024-01-01"]),
        "size": pd.Categorical([None, None, None, "S"], ["S", "M", "L"], ordered=True),
    }
)


def conflict(rules, data=DATA):
    """The rules that the error names."""
    try:
        refuse_contradictions(Columns(data, None), rules)
    except InputError as error:
        assert str(error).startswith("No record can meet")
        return [line.strip() for line in str(error).splitlines() if line.startswith(" ")]
    return []


@pytest.mark.parametrize(
    "rules",
    [
        "1 > 2",
        "x > x",
        "5 < x < 3",
        "x < 0.3; x >= 0.3",
        "x < y; y <= z; z <= x",
        "x == y + z; y > x; z >= 0",
        "x == y + z; x == y + z + 1",
        "u == v / 3; 3 * u > v",
        "lb == 2.2 * kg; kg > lb; kg >= 1",
        "x <= y; x >= y; x != y",
        "abs(x - y) <= 2; x > 10; y < 8",
        "abs(x) > 2; -2 <= x <= 2",
        "max(x, y) < 1; min(y, z) > 1",
        "x in [1, 2]; y in [3, 4]; x + y > 6",
        "x in [1, 2]; x not in [2, 1]",
        "job == 'paid'; job != 'paid' or x > 0; not x > 0",
        "job == 'paid'; job == 'none'",
        "owns; not owns or x > 1; x < 1",
        "size > 'M'; size <= 'S'",
        "day > '2024-06-01'; day + 30 < '2024-06-15'",
        "x > 0 and x * y > 1 and y < donor.y; x < 0",
        "x >= 1e12 * y; y >= 1e-12; x <= 0.5",
        "1e-30 * x + 1e30 * y <= 1; y >= 0; x >= 2e30",
        "x + y <= 1e-20; x >= 1e-20; y >= 1e-20",
        "x + y >= 3e40; x <= 1e40; y <= 1e40",
    ],
)
def test_a_conflict_is_named_without_the_rules_that_play_no_part(rules):
    rules = rules.split("; ")
    assert conflict(["z <= 1e60", *rules, "z > y - 1e50 or job == 'none'"]) == rules


@pytest.mark.parametrize(
    "rules",
    [
        "x <= 3; x >= 3",
        "1 < x < 2",
        "x <= y; y <= z; z <= x",
        "job != 'paid'; job != 'none'",
        "x * x < 0",
        "x > donor.x; x < donor.x",
        "missing(x) or x > 1; missing(x) or x < 0",
        "not (missing(x) and x > 1); x > 2",
        "not x * y > 1; not x * y < 1",
        "u >= 0.1 + 0.2; u <= 0.3",
        "u + 0.1 + 0.2 - 0.3 <= 0; u >= 0",
        "u == 0.1; v == 0.2; u + v == 0.3",
        "u == 0.1 * u + 0.2 * u + 0.7 * u; u > 0",
        "0.1 * u + 0.2 * u == 0.3 * u; u > 0",
        "single >= 0.1; 2 * single <= 0.2",
        "u == v / 0.45359237; v == 0.45359237 * u; u >= 1",
        "u <= v / 7 / 0.123456789; 7 * 0.123456789 * u >= v; u >= 1",
        "u >= v / 7 / 0.123456789; 7 * 0.123456789 * u <= v; u >= 1",
        "lb == 2.2046 * kg; kg == 0.4536 * lb; kg >= 40",
        "x == u + v; u == 0.25; v == 0.5; x == 1",
        "u >= 1.000000001 * v + 1; u <= v",
        "u + v > 1e15; u + v < 1e15 + 1",
        "0 < u < 1e-200; v > 1e99 * u; v < 1e-99",
        "u + 1e-12 * v >= 1; u <= 0",
        "1e299 * 1e299 * u > 0; 1e-299 * u < 1e299; u / 0 > 1",
    ],
)
def test_rules_that_may_be_met_pass(rules):
    assert not conflict(rules.split("; "))


def test_the_error_names_the_rules_their_columns_and_the_way_out():
    with pytest.raises(InputError) as caught:
        refuse_contradictions(Columns(DATA, None), ["z > 0", "y > x", "x > y", "y > x"])
    assert str(caught.value) == (
        "No record can meet these 2 rules together, whatever its 'x', 'y':\n    y > x\n    x > y\n"
        "The conflict needs each of them. Correct one, loosen it, or leave it out."
    )


def test_a_row_that_meets_the_rules_spares_the_search(monkeypatch):
    monkeypatch.delattr(contradictions, "Refuter")
    data = pd.DataFrame({"x": [0] * 2000 + [3], "y": 1, "z": 2})
    assert not conflict(["x == y + z", "y < z", "x * y > 100"], data)


def test_a_search_that_takes_too_long_lets_the_rules_pass(monkeypatch):
    """Four columns cannot differ if they have three values."""
    names = ["x", "y", "z", "u"]
    rules = [f"{name} in [1, 2, 3]" for name in names]
    rules += [
        f"{a} not in [{k}] or {b} != {k}"
        for a, b in itertools.combinations(names, 2)
        for k in (1, 2, 3)
    ]
    assert conflict(rules) == rules
    monkeypatch.setattr(contradictions, "_WORK", 500)
    assert not conflict(rules)


@pytest.mark.parametrize(("slope", "proved"), [("1.01", True), ("1.000000000000001", False)])
def test_a_proof_may_not_rest_on_the_last_digits_of_a_slope(monkeypatch, slope, proved):
    monkeypatch.setattr(farkas, "_proposals", lambda given: [range(len(given))])
    assert bool(conflict([f"u >= {slope} * v", "u <= v", "v >= 1"])) == proved


def random_condition(rng, depth):
    if depth and rng.random() < 0.6:
        left, right = random_condition(rng, depth - 1), random_condition(rng, depth - 1)
        return rng.choice(["({} or {})", "({} and {})", "not ({} and {})"]).format(left, right)
    a, b = rng.permutation(["x", "y", "z"])[:2]
    number = rng.integers(-1, 2)
    sign = rng.choice(["<", "<=", "==", "!=", ">", ">="])
    forms = [
        f"{a} {sign} {number}",
        f"{a} - {b} {sign} {number}",
        f"{a} {sign} {b} + {number}",
        f"abs({a} - {b}) {rng.choice(['<=', '>'])} {number + 1}",
        f"job {rng.choice(['==', '!='])} '{rng.choice(['none', 'paid'])}'",
    ]
    return rng.choice(forms)


def check_against_enumeration(seed):
    """Bounds on three columns and their differences, if they can be met, can be met in quarters."""
    rng = np.random.default_rng(seed)
    rules = list(dict.fromkeys(str(random_condition(rng, 2)) for _ in range(rng.integers(3, 8))))
    steps = np.arange(-28, 29) / 4
    x, y, z, job = np.ix_(steps, steps, steps, np.array(["none", "paid", "other"]))
    grid = {"x": x, "y": y, "z": z, "job": job}
    met = {rule: on_grid(ast.parse(rule, mode="eval").body, grid) for rule in rules}

    def can_be_met(some):
        return np.any(reduce(np.logical_and, [met[rule] for rule in some], True))

    found = conflict(rules)
    assert bool(found) != can_be_met(rules), rules
    if found:
        assert not can_be_met(found), rules
        assert all(map(can_be_met, itertools.combinations(rules, len(found) - 1))), rules
    return len(found)


def on_grid(node, grid):
    if isinstance(node, ast.BoolOp):
        join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
        return reduce(join, [on_grid(each, grid) for each in node.values])
    if isinstance(node, ast.UnaryOp):
        return ~on_grid(node.operand, grid)
    return eval(ast.unparse(node), dict(grid))


def test_random_rules_conflict_where_enumeration_says_so_and_in_no_smaller_set():
    sizes = {check_against_enumeration(seed) for seed in range(60)}
    assert sizes >= {0, 1, 2, 3}


def test_rules_that_a_point_meets_pass_whatever_their_units():
    rng = np.random.default_rng(0)
    for _ in range(30):
        units = 10.0 ** rng.integers(-20, 20, 3)
        point = rng.integers(-5, 6, 3)
        rules = []
        for slopes in rng.integers(-3, 4, (6, 3)):
            left = " + ".join(
                f"{s / unit} * {n}" for s, unit, n in zip(slopes, units, "uvx", strict=True)
            )
            rules.append(f"{left} {rng.choice(['<=', '=='])} {slopes @ point}")
        assert not conflict(rules, DATA.assign(x=DATA["u"]))
