"""A chain runs any kind of step beside those that draw donors."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

import bknn_opt as bk
from bknn_opt._chain.chain import ChainStep, run_chain
from bknn_opt._chain.donor_step import DonorStep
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
        chain = run_chain(Columns(data, None), steps, 3, seed)
        done = chain.completed()
        assert done["b"].equals(2 * done["a"])
        assert done["c"].equals(10 * done["a"])
    assert [(number, entry.how) for number, entry in chain.ledger] == [
        (1, "copied"),
        (2, "deduced"),
        (3, "copied"),
    ]
    assert [run.step.target for run in chain.runs] == [("a",), ("c",)]
