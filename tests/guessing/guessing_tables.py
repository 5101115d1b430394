"""Tables whose relations are known, and the guesses for them."""

import numpy as np
import pandas as pd

from bknn_opt._guessing import guess_relations
from bknn_opt._rules.compiler import Compiler
from bknn_opt._table.columns import Columns


def guesses(data, missing=0.0):
    """The guesses once this share of the cells is missing. Each must be a valid rule."""
    if missing:
        data = data.mask(np.random.default_rng(99).random(data.shape) < missing)
    table = Columns(data, None)
    rules = guess_relations(table, list(data.columns))
    for rule in rules:
        assert len(rule) <= 5000
        Compiler(table).compile(rule, "rule")
    return rules


def broken(rule, data):
    """The number of rows in which the rule is false."""
    compiler = Compiler(Columns(data, None))
    term = compiler.compile(rule, "rule")
    return int(np.sum(term.evaluate(compiler.values, None) == 0))


def amounts(names, n=500):
    """Skewed and correlated."""
    g = np.random.default_rng(0)
    values = np.exp(5 + g.normal(size=(n, 1)) + g.normal(size=(n, len(names))))
    return pd.DataFrame(values, columns=list(names))


def correlated(rho, n, width=2):
    """Standard normal columns, (width, n)."""
    g = np.random.default_rng(0)
    return np.sqrt(rho) * g.normal(size=n) + np.sqrt(1 - rho) * g.normal(size=(width, n))


def days(numbers):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(numbers, "D")
