"""Input that allows no imputation is refused, with the columns and rows to blame."""

import numpy as np
import oracles
import pytest

import bknn_opt as bk

NAMES = ["x0", "x1"]


@pytest.fixture
def data():
    return oracles.random_survey(0, 150, 2)[0]


@pytest.mark.parametrize(
    ("column", "rows", "value", "message"),
    [
        ("y", slice(None), np.nan, r"'y' is missing everywhere, in 150 rows \(0, 1"),
        ("x1", [3, 8], np.inf, r"'x1' is infinite in 2 rows \(3, 8\)"),
        ("w", [5], -1.0, r"'w' is negative or zero in 1 row \(5\)"),
        ("w", [6], np.nan, r"'w' is missing in 1 row \(6\)"),
    ],
)
def test_unusable_values_are_named(data, column, rows, value, message):
    data.loc[rows, column] = value
    with pytest.raises(bk.InputError, match=message):
        bk.impute(data, "y", NAMES, weights="w")


def test_the_only_target_cannot_be_an_auxiliary(data):
    with pytest.raises(bk.InputError, match=r"'y' is the only target.*45 rows \("):
        bk.impute(data, "y", ["x0", "y"])


def test_a_misspelt_column_gets_the_closest_names(mu):
    with pytest.raises(bk.InputError, match=r"no column 'RTM85'.*Did you mean 'RMT85'"):
        bk.impute(mu, "RTM85", "P85")


@pytest.mark.parametrize("fallback", ["raise", "relax", "knn"])
def test_a_class_or_a_rule_that_leaves_no_donor_is_named_with_its_rows(data, fallback):
    first, second = data.index[data["y"].isna()][:2]
    data["c"] = np.where(data.index.isin([first, second]), "empty", "full")
    with pytest.raises(bk.InfeasibleError, match=rf"(?s)Class empty.*\({first}, {second}\)"):
        bk.impute(data, "y", NAMES, classes="c", on_infeasible=fallback)
    data["cap"] = np.where(data.index == first, -99, 99)
    with pytest.raises(bk.InfeasibleError, match=rf"\({first}\), every donor.*rule `y <= cap`\."):
        bk.impute(data, "y", NAMES, rules=["y < 50", "y <= cap"], on_infeasible=fallback)
