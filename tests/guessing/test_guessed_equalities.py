"""Equalities are found in their simplest form, and a close fit is not taken for one."""

import numpy as np
import pandas as pd
import pytest
from guessing_tables import amounts, correlated, days, guesses


@pytest.fixture
def g():
    return np.random.default_rng(1)


def equalities(data, missing=0.0):
    rules = guesses(data, missing)
    return [rule for rule in rules if " or " not in rule and ("==" in rule or "abs(" in rule)]


def test_a_total_is_found_although_no_row_is_complete():
    data = amounts([f"x{j}" for j in range(30)]).round()
    data["total"] = data["x3"] + data["x11"] + data["x20"]
    assert equalities(data, 0.25) == ["total == x3 + x11 + x20"]


def test_a_total_of_forty_parts_that_is_missing_whenever_a_part_is(g):
    data = pd.DataFrame(g.integers(0, 1000, (250, 40))).add_prefix("p")
    data = data.mask(g.random(data.shape) < 0.02)
    rule = "total == " + " + ".join(data.columns)
    assert guesses(data.assign(total=data.sum(axis=1, skipna=False))) == [rule]


def test_a_total_among_more_columns_than_rows():
    data = amounts([f"x{j}" for j in range(120)], 80).round()
    assert equalities(data.assign(total=data["x5"] + data["x90"])) == ["total == x5 + x90"]


def test_subtotals_come_in_their_sparsest_form_and_imply_their_orders():
    data = amounts("abcdef").round()
    data = data.assign(s=data.eval("a + b + c"), t=data.eval("d + e + f"), total=data.sum(axis=1))
    assert guesses(data, 0.2) == ["s == a + b + c", "t == d + e + f", "total == s + t"]


def test_the_column_with_losses_is_the_derived_one(g):
    data = amounts(["sales"]).round(2)
    data["costs"] = (data["sales"] * g.uniform(0.7, 1.1, 500)).round(2)
    data.insert(0, "profit", (data["sales"] - data["costs"]).round(2))
    assert guesses(data, 0.25) == ["profit == sales - costs"]


@pytest.mark.parametrize(
    ("factors", "wrong", "found"),
    [([1000], 40, True), ([1000], 70, False), ([1000, 0.1], 125, True), ([1000, 0.1], 175, False)],
)
def test_a_sum_may_have_more_errors_if_they_go_both_ways(factors, wrong, found):
    data = amounts("ab").round()
    data["total"] = data.sum(axis=1) * np.r_[np.resize(factors, wrong), np.ones(500 - wrong)]
    assert equalities(data) == ["total == a + b"] * found


@pytest.mark.parametrize(("changed", "found"), [(20, True), (35, False)])
def test_an_answer_that_often_stays_the_same_is_no_copy(changed, found):
    data = amounts(["before"]).round()
    data["after"] = data["before"] + np.r_[np.resize([50, -50], changed), np.zeros(500 - changed)]
    assert equalities(data) == ["after == before"] * found


def test_parts_that_are_nearly_always_zero_stay_in_the_sum(g):
    data = amounts("abcde", 1000).round() * (g.random((1000, 5)) < [0.9, 0.5, 0.1, 0.03, 0.01])
    assert equalities(data.assign(t=data.sum(axis=1)), 0.25) == ["t == a + b + c + d + e"]


def test_a_sum_of_rounded_parts_gets_a_bound():
    data = amounts("ab")
    data["t"] = data.sum(axis=1)
    assert guesses(data.round(), 0.25) == ["abs(t - (a + b)) <= 1"]
    assert guesses(data.round(1), 0.25) == ["abs(t - (a + b)) <= 0.15"]


def test_noise_beyond_the_rounding_is_no_equality(g):
    data = amounts("ab")
    assert equalities(data.assign(t=data.sum(axis=1) + g.normal(size=500)).round()) == []


def test_scores_and_means_of_items():
    items = pd.DataFrame((3 + 1.3 * correlated(0.5, 600, 3).T).round().clip(1, 5), columns=[*"abc"])
    assert guesses(items.assign(s=items.sum(axis=1)), 0.25) == ["s == a + b + c"]
    assert guesses(items.assign(m=items.mean(axis=1).round(1)), 0.25) == ["m == (a + b + c) / 3"]


@pytest.mark.parametrize("dtype", [float, bool, "boolean"])
def test_indicators_add_to_one_and_need_no_other_rule(g, dtype):
    data = pd.get_dummies(g.choice([*"abcd"], 400)).astype(dtype)
    assert guesses(data, 0.25) == ["a + b + c + d == 1"]


def test_other_units_have_round_coefficients(g):
    x = g.normal(15, 8, 500)
    assert guesses(pd.DataFrame({"c": x, "f": 1.8 * x + 32}).round(1)) == ["f == 1.8 * c + 32"]
    assert guesses(pd.DataFrame({"lb": x, "kg": x / 2.20462})) == ["kg == lb / 2.20462"]


def test_the_copy_that_was_rounded_last_is_the_derived_one(g):
    months = g.integers(0, 900, 500)
    data = pd.DataFrame({"years": (months / 12).round(), "months": months})
    assert guesses(data) == ["years == months / 12"]
    data = pd.DataFrame({"fine": (months / 7).round(2), "whole": months})
    assert guesses(data) == ["fine == whole / 7"]


def test_dates_and_years(g):
    start = g.integers(0, 365, 300)
    stay = g.integers(0, 20, 300)
    data = pd.DataFrame({"start": days(start), "end": days(start + stay), "stay": stay})
    assert guesses(data, 0.25) == ["end == start + stay"]
    data = pd.DataFrame({"year": 2018 + stay % 3, "age": start // 4})
    assert guesses(data.assign(birth=data["year"] - data["age"])) == ["year == age + birth"]


def test_products_with_rounding_and_zeros(g):
    data = pd.DataFrame({"wt": g.uniform(50, 110, 400), "ht": g.normal(170, 10, 400)})
    data["bmi"] = 1e4 * data["wt"] / data["ht"] ** 2
    assert guesses(data.round(1), 0.25) == ["bmi == 10000 * wt / ht ** 2"]
    hours = g.integers(1, 60, 400) * (g.random(400) < 0.7)
    rate = g.uniform(10, 40, 400).round(2)
    data = pd.DataFrame({"pay": (rate * hours).round(), "rate": rate, "hours": hours})
    assert guesses(data, 0.25) == ["pay == rate * hours"]
    assert guesses(pd.DataFrame({"h": hours, "sq": hours**2}), 0.25) == ["sq == h ** 2"]


@pytest.mark.parametrize(
    ("function", "text"),
    [(np.log, "log(w)"), (np.log1p, "log(w + 1)"), (np.log10, "log(w) / log(10)")],
)
def test_logarithms(g, function, text):
    data = amounts("w").astype(np.float32)
    assert guesses(data.assign(y=function(data["w"])), 0.25) == [f"y == {text}"]
    assert guesses(data.assign(y=function(data["w"]) + g.normal(0, 0.01, 500))) == []


@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_a_high_correlation_is_no_equality(decimals):
    assert guesses(pd.DataFrame(50 + 8 * correlated(0.995, 300, 4).T).round(decimals)) == []


@pytest.mark.parametrize(("n", "found"), [(30, False), (600, True)])
def test_equal_flags_need_many_rows(g, n, found):
    flag = g.integers(0, 2, n)
    assert guesses(pd.DataFrame({"a": flag, "b": flag})) == ["b == a"] * found


def test_rare_columns_do_not_fit_by_luck():
    data = pd.DataFrame(np.zeros((2000, 3)), columns=[*"abc"])
    data.iloc[:2] = [[3, 5, 8], [40, 2, 42]]
    assert guesses(data) == []


@pytest.mark.parametrize("belongs", [True, False])
def test_a_part_that_no_complete_row_shows_is_told_by_the_incomplete_ones(belongs):
    data = amounts("ab").round().assign(rent=0.0)
    data.loc[:5, "rent"] = 20_000 + 1000 * np.arange(6)
    data["total"] = data["a"] + data["b"] + belongs * data["rent"]
    data.loc[:5, "b"] = np.nan
    assert equalities(data) == ["total == a + b + rent" if belongs else "total == a + b"]


@pytest.mark.parametrize("belongs", [True, False])
def test_an_indicator_that_no_complete_row_shows_is_told_by_the_incomplete_ones(belongs, g):
    data = pd.get_dummies(g.choice(list("abcd"), 400), dtype=float).assign(e=0.0)
    data.loc[:11, "e"] = 1.0
    if belongs:
        data.loc[:11, list("abcd")] = 0.0
    data.loc[:11, "d"] = np.nan
    (rule,) = equalities(data)
    assert set(rule.removesuffix(" == 1").split(" + ")) == set("abcde" if belongs else "abcd")


@pytest.mark.parametrize("together", [True, False])
def test_a_kind_of_row_that_breaks_an_equality_is_exempt_from_it(together, g):
    data = amounts("ab").round().assign(sector=["bank"] * 25 + ["shop", "farm"] * 237 + ["shop"])
    data["total"] = data["a"] + data["b"]
    wrong = np.arange(25) if together else g.choice(500, 25, replace=False)
    data.loc[wrong, "total"] += g.integers(50, 500, 25)
    assert guesses(data, 0.1) == ["sector == 'bank' or " * together + "total == a + b"]


def test_a_bracket_that_stands_in_for_a_missing_part_is_no_term_of_the_sum():
    data = amounts("ab").round()
    data["total"] = data["a"] + data["b"]
    data["a_from"] = (data["a"] // 50 * 50).where(data["a"] > data["a"].quantile(0.8))
    data["a"] = data["a"].where(data["a_from"].isna())
    assert equalities(data) == ["total == a + b"]
