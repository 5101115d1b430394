"""An order needs overlap and a sharp edge, or else dates or telling names."""

import numpy as np
import pandas as pd
import pytest
from guessing_tables import amounts, correlated, days, guesses


def shares(n=1000):
    data = amounts(["y"], n)
    return data.assign(x=data["y"] * np.random.default_rng(1).random(n) ** 0.5)


@pytest.mark.parametrize(("shortest", "rule"), [(0, "came <= left"), (1, "came < left")])
def test_an_order_is_strict_only_if_expected_ties_never_occur(shortest, rule):
    g = np.random.default_rng(0)
    came = g.integers(0, 100, 1500)
    left = came + g.integers(shortest, 8, 1500)
    assert guesses(pd.DataFrame({"came": days(came), "left": days(left)}), 0.25) == [rule]


@pytest.mark.parametrize(("wrong", "found"), [(0, True), (4, True), (30, False)])
def test_a_sharp_edge_may_have_a_few_exceptions(wrong, found):
    data = shares()
    data.loc[: wrong - 1, "x"] = 1.5 * data["y"]
    assert guesses(data) == ["x <= y"] * found


def test_a_few_rows_prove_no_order():
    assert guesses(shares(20)) == []


def test_an_order_that_follows_from_others_is_left_out():
    data = shares()
    data["w"] = data["x"] * np.random.default_rng(2).random(1000) ** 0.3
    assert guesses(data, 0.2) == ["x <= y", "w <= x"]


@pytest.mark.parametrize(
    ("names", "found"),
    [(["a", "b"], False), (["net_pay", "gross_pay"], True), (["net_pay", "gross_rent"], False)],
)
def test_correlated_columns_of_different_sizes_are_ordered_only_by_their_names(names, found):
    data = pd.DataFrame(np.exp(correlated(0.98, 1000).T + np.array([5, 6.2])), columns=names)
    assert (data[names[0]] < data[names[1]]).all()
    assert guesses(data) == [" <= ".join(names)] * found


def test_columns_that_do_not_overlap_have_no_order():
    data = pd.DataFrame(correlated(0.5, 500).T + np.array([0, 100]), columns=["min", "max"])
    assert guesses(data) == []


def test_a_pair_of_levels_is_not_restated_as_an_order():
    g = np.random.default_rng(0)
    works = g.random(500) < 0.6
    data = pd.DataFrame({"hours": g.uniform(1, 60, 500), "pay": g.uniform(100, 900, 500)})
    assert guesses(data.mul(works, axis=0)) == [
        "(hours != 0 or pay == 0) and (hours == 0 or pay != 0)"
    ]


@pytest.mark.parametrize(
    ("alone", "wrong", "found"), [(0.3, 0, True), (0.03, 0, False), (0.3, 1, False)]
)
def test_a_part_in_thousands_is_known_by_the_rows_where_it_is_the_whole(alone, wrong, found):
    g = np.random.default_rng(0)
    part, rest = g.lognormal(10, 0.5, (2, 600)).round()
    whole = part + rest * (g.random(600) > alone)
    whole[:wrong] = 100
    data = pd.DataFrame({"whole": whole, "thousands": np.float32(part / 1000)})
    assert guesses(data) == ["1000 * thousands <= whole"] * found


def test_counts_are_in_order_if_one_is_a_part_of_the_other():
    g = np.random.default_rng(0)
    born = g.poisson(2.5, 1000)
    data = pd.DataFrame({"born": born, "alive": g.binomial(born, 0.85)})
    assert guesses(data, 0.1) == ["alive <= born"]


def test_closely_correlated_scales_that_happen_to_be_in_order_are_not():
    a, b = np.round(1.5 * correlated(0.97, 500) + [[3], [4.5]]).clip(0, 7)
    assert (a <= b).all()
    assert guesses(pd.DataFrame({"a": a, "b": b})) == []
