"""A chain runs any kind of step beside those that draw donors."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

import bknn_opt as bk
from bknn_opt._chain.chain import ChainStep
from bknn_opt._chain.donor_step import DonorStep
from bknn_opt._chain.planning import Planned
from bknn_opt._chain.relations import ChainRules
from bknn_opt._results.chain_errors import run_or_raise
from bknn_opt._results.completion import Completed, Completion
from bknn_opt._table.columns import Columns
from bknn_opt._table.ledger import Entry


class Doubled(ChainStep):
    """Deduces b = 2a."""

    target = ("b",)

    def fit(self, turn):
        rows = np.flatnonzero(turn.table.missing("b") & ~turn.table.missing("a"))
        example = np.full(len(rows), turn.table.missing("b").argmin())
        values = 2 * turn.table.data["a"].to_numpy()[rows]
        return SimpleNamespace(ledger=[Entry("b", rows, example, values, "deduced")])


def run(data, steps, sweeps, seed):
    table = Columns(data, None)
    described = [each.step for each in steps if each.step]
    return run_or_raise(table, steps, sweeps, seed, ChainRules(table, described, described[0]))


def test_a_deduced_value_follows_each_sweeps_draw_and_predicts_the_next_column():
    x = np.arange(60.0)
    data = pd.DataFrame({"x": x, "a": x, "b": 2 * x, "c": 10 * x})
    data.loc[[10, 40], ["a", "b", "c"]] = np.nan
    options = {"k": 2, "on_infeasible": "knn", "selection": "independent"}
    steps = [
        DonorStep(bk.Step("a", "x", **options)),
        Doubled(),
        DonorStep(bk.Step("c", "b", distance="predictive", **options | {"k": 1})),
    ]
    for seed in range(4):
        chain = run(data, steps, 3, seed)
        done = chain.completed()
        assert done["b"].equals(2 * done["a"])
        assert done["c"].equals(10 * done["a"])
    assert [(number, entry.how) for number, entry in chain.ledger] == [
        (1, "copied"),
        (2, "deduced"),
        (3, "copied"),
    ]
    assert [run.step.target for run in chain.runs] == [("a",), ("c",)]


def test_a_deduction_is_made_in_new_rows_too():
    x = np.arange(20.0)
    data = pd.DataFrame({"x": x, "a": np.where(x == 5, np.nan, x), "b": 2 * x})
    step = bk.Step("a", "x", k=1, on_infeasible="knn")
    chain = run(data, [DonorStep(step), Doubled()], 1, 0)
    done = Completion(Completed(chain, Planned([step]), step))
    applied = done.apply(pd.DataFrame({"x": [7, 9], "a": [np.nan, 100], "b": np.nan}))
    assert applied.data.values.tolist() == [[7, 7, 14], [9, 100, 200]]
