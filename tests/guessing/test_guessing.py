"""What holds for all the guesses: scope, names, odd data, and tables without relations."""

import numpy as np
import pandas as pd
import pytest
from guessing import null_table
from guessing_tables import amounts, broken, guesses

from bknn_opt._guessing import guess_relations
from bknn_opt._table.columns import Columns


def test_only_rows_in_scope_and_named_columns_count():
    data = amounts("abt").round()
    data.loc[:249, "t"] = data["a"] + data["b"]
    table = Columns(data, None)
    half = table.within(data.index < 250)
    assert guess_relations(table, [*"abt"]) == []
    assert guess_relations(half, [*"abt"]) == ["t == a + b"]
    assert guess_relations(half, ["b"]) == []


def test_any_name_can_be_written():
    data = amounts(["net income", 2024, "a`b\n", "class"]).round()
    data[("all", 1)] = data.sum(axis=1)
    (rule,) = guesses(data)
    assert broken(rule, data) == 0


def test_the_table_is_left_as_it_was():
    data = amounts("ab").mask(lambda d: d < 50, 5e-79)
    before = data.copy()
    guesses(data)
    pd.testing.assert_frame_equal(data, before, check_exact=True)


@pytest.mark.parametrize("n", [0, 1, 12, 13, 60])
def test_odd_columns_give_no_warning(n):
    z = np.random.default_rng(0).normal(size=(8, n))
    columns = [
        z[0] * 1e99,
        z[1] * 1e300,
        z[2] * 1e-29,
        np.exp(60 * z[3]),
        1e15 + z[4].round(),
        1e15 + z[5].round(),
        np.where(z[6] > 1, np.inf, z[6]),
        np.ones(n),
        np.full(n, np.nan),
    ]
    data = pd.DataFrame(dict(enumerate(columns)))
    assert guesses(data) == []
    assert guesses(data, 0.6) == []


def test_tables_without_relations_seldom_get_a_guess():
    tables = (null_table(np.random.default_rng(seed)).iloc[:, :12] for seed in range(50))
    assert sum(bool(guesses(data)) for data in tables) <= 1
