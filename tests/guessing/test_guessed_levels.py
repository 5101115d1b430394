"""Empty cells are barred if they have a sharp edge, and codes stay in their groups."""

import numpy as np
import pandas as pd
import pytest
from guessing_tables import broken, correlated, guesses


def work(n, zero=0.0):
    g = np.random.default_rng(0)
    works = g.random(n) < 0.6
    some = works & (g.random(n) < 0.7)
    return pd.DataFrame({"works": works, "hours": np.where(some, g.uniform(1, 60, n), zero)})


@pytest.mark.parametrize(("n", "found"), [(40, False), (600, True)])
def test_zero_is_a_level(n, found):
    assert guesses(work(n), 0.25) == ["works != 0 or hours == 0"] * found


def test_one_row_disproves_a_pair():
    data = work(600)
    data.loc[0] = [False, 10.0]
    assert guesses(data) == []


def test_a_zero_that_is_stored_as_a_tiny_number():
    data = work(600, 5.4e-79)
    (rule,) = guesses(data)
    assert broken(rule, data) == 0
    assert broken(rule, data.assign(hours=5.0)) == (~data["works"]).sum()


def with_a_hole(n):
    g = np.random.default_rng(0)
    data = pd.DataFrame({"s": g.choice([*"abcd"], n), "t": g.choice([*"vwxyz"], n)})
    return data.query("s != 'a' or t != 'x'")


@pytest.mark.parametrize(("n", "found"), [(100, False), (1000, True)])
def test_a_hole_in_a_table(n, found):
    assert guesses(with_a_hole(n)) == ["s != 'a' or t != 'x'"] * found


def test_the_members_of_a_household_count_once():
    data = with_a_hole(150)
    assert guesses(data.loc[data.index.repeat(6)]) == []


@pytest.mark.parametrize("rho", [0.8, 0.9, 0.95])
def test_the_empty_corner_of_correlated_categories_is_luck(rho):
    codes = np.digitize(correlated(rho, 3000, 4), [-1.3, -0.4, 0.4, 1.3])
    data = pd.DataFrame(np.array([*"caebd"])[codes.T])
    assert (pd.crosstab(data[0], data[1]) == 0).any(axis=None)
    assert guesses(data) == []


def nested(minors, n=2000):
    codes = np.random.default_rng(0).integers(0, len(minors), n)
    return pd.DataFrame({"major": [f"M{j // 10}" for j in codes], "minor": np.take(minors, codes)})


def allowed_majors(data, minor):
    (rule,) = guesses(data.assign(major=data["major"].mask(data["minor"] == minor)))
    assert broken(rule, data) == 0
    rows = data["minor"] == minor
    return [
        major
        for major in sorted(set(data["major"]))
        if not broken(rule, data.assign(major=data["major"].mask(rows, major)))
    ]


def test_a_code_never_seen_with_its_group_goes_with_its_neighbours():
    data = nested([f"m{j}" for j in range(30)])
    assert allowed_majors(data, "m5") == ["M0"]
    assert allowed_majors(data, "m20") == ["M2"]
    data = nested([f"m{j + 3}" for j in range(30)])
    assert allowed_majors(data, "m13") == ["M0", "M1"]


def test_such_a_code_is_free_if_the_groups_are_no_runs():
    data = nested([f"m{j * 7 % 30}" for j in range(30)])
    assert allowed_majors(data, "m5") == ["M0", "M1", "M2"]


def test_codes_may_be_numbers():
    data = nested([j // 10 * 100 + j % 10 for j in range(30)])
    assert allowed_majors(data, 109) == ["M1"]


def test_long_lists_are_split():
    data = nested([f"a long description of occupation {j}" for j in range(300)], 3000)
    rules = guesses(data)
    assert len(rules) > 1
    assert not any(broken(rule, data) for rule in rules)
    moved = data.assign(major="M0")
    assert sum(broken(rule, moved) for rule in rules) == (data["major"] != "M0").sum()
