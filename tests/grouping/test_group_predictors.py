"""What a row sees of its group, against a search row by row; and the check of likeness."""

import numpy as np
import pandas as pd
import pytest
from panels import clustered, panel

from bknn_opt._grouping.labels import read_grouping
from bknn_opt._grouping.likeness import check_likeness
from bknn_opt._grouping.members import Members
from bknn_opt._grouping.predictors import Dependence, _Inputs
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import Groups


def grouped(data, *labels, time=None):
    table = Columns(data, None)
    return table.grouped(read_grouping(table, Groups(labels, time, fixed=())))


@pytest.mark.parametrize("seed", range(3))
def test_a_row_sees_the_nearest_known_waves_and_the_shrunk_means_of_the_others(seed):
    data = panel(seed, 20, 4).sample(frac=0.8, random_state=seed).reset_index(drop=True)
    data["home"] = data["person"] // 2
    known = np.random.default_rng(seed).random(len(data)) < 0.7
    members = Members(grouped(data, "home", "person", time="year").grouping, known)
    seen = members.seen_from(np.arange(len(data)))
    sums = members.running_sums(data[["y"]].to_numpy(np.float32, copy=True))
    inputs = np.hstack(_Inputs(seen, True, [2.0, 0.5]).each(sums))
    for row, own in data.iterrows():
        others = data[known & (data.index != row)].sort_values("year")
        waves = others[others["person"] == own["person"]]
        wider = others[(others["home"] == own["home"]) & (others["person"] != own["person"])]
        expected = [
            waves["y"][waves["year"] < own["year"]].tail(1).sum(),
            waves["y"][waves["year"] > own["year"]].head(1).sum(),
            wider["y"].sum() / (len(wider) + 2),
            waves["y"].sum() / (len(waves) + 0.5),
        ]
        assert inputs[row] == pytest.approx(expected, abs=1e-5)


def test_the_shrinkage_is_the_ratio_of_the_variances_and_nothing_is_read_into_noise():
    data = clustered(0, [4] * 2000)
    members = Members(grouped(data, "school").grouping, np.ones(len(data), bool))
    rng = np.random.default_rng(0)
    alike = Dependence.of(members, data[["y"]].to_numpy(np.float32, copy=True), rng)
    assert alike.shrinkage == pytest.approx([1], abs=0.12)
    assert not Dependence.of(members, data[["x"]].to_numpy(np.float32, copy=True), rng)


@pytest.mark.parametrize("name", ["y", "job"])
def test_the_check_passes_the_truth_and_fails_strangers_and_values_carried_forward(name):
    full = panel(0, 1000)
    full["y"] += 1.5 * np.random.default_rng(1).normal(size=len(full))
    gone = (np.random.default_rng(0).random(len(full)) < 0.3) & (full["year"] > 2000)
    given = grouped(full.assign(**{name: full[name].mask(gone)}), "person", time="year")

    def checks(values):
        filled = given.over(full.assign(**{name: full[name].mask(gone, values)}))
        return {each.check: each for each in check_likeness(given, filled, name)}

    assert [each.passed for each in checks(full[name]).values()] == [True, True]
    strangers = checks(pd.Series(full[name].sample(frac=1, random_state=0).to_numpy()))
    assert [each.passed for each in strangers.values()] == [False, False]
    assert strangers["wave"].value == pytest.approx(0, abs=0.06)
    if name == "y":
        ranks = full["y"].rank()
        lag = ranks.corr(ranks.groupby(full["person"]).shift())
        assert strangers["wave"].reference == pytest.approx(lag, abs=0.04)
        assert not checks(given.data["y"].ffill())["wave"].passed
