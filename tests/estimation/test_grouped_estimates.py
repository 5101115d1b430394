"""Estimates from a table with groups."""

import numpy as np
import pandas as pd
import pytest
from panels import clustered, complete, with_missing
from scipy import special

import bknn_opt as bk
from bknn_opt._prediction.carried import Carried


@pytest.fixture(scope="module")
def data():
    return with_missing(clustered(0, [10] * 40), ["y"]).assign(
        size=5000, stratum=np.arange(400) // 10
    )


def test_the_outermost_group_is_the_cluster_unless_told_otherwise(data):
    done = complete(data.assign(room=data.index // 5), groups=["school", "room"])
    with pytest.warns(bk.DesignWarning, match="The clusters are the groups of 'school'"):
        table = done.estimate("mean")
    pd.testing.assert_frame_equal(table, done.estimate("mean", clusters="school"))
    assert table["se"].item() > 1.5 * done.estimate("mean", clusters=[])["se"].item()
    assert "Estimates take school as the cluster" in done.summary()


@pytest.mark.parametrize("design", [{"fpc": "size"}, {"strata": "stratum"}])
def test_a_guess_gives_way_to_a_design_that_it_does_not_suit(data, design):
    done = complete(data.assign(w=12.5), weights="w")
    with pytest.warns(bk.DesignWarning, match="not taken as clusters"):
        table = done.estimate("mean", **design)
    pd.testing.assert_frame_equal(table, done.estimate("mean", clusters=[], **design))


def test_a_declared_group_does_not(data):
    with pytest.raises(bk.InputError, match=r"only one cluster.*groups of 'school'"):
        complete(data, groups="school").estimate("mean", strata="stratum")


def test_strata_that_cut_through_the_groups_do_not_undo_them_silently(data):
    data = data.assign(half=data.index % 2)
    with pytest.raises(bk.InputError, match="'half' differs within 'school', in 200 rows"):
        complete(data, groups="school").estimate("mean", strata="half")
    with pytest.warns(bk.DesignWarning, match="not taken as clusters"):
        complete(data).estimate("mean", strata="half")


def test_a_weight_is_carried_back_to_the_earlier_values_in_each_range():
    carried = Carried(
        rows=np.array([5, 6, 7]),  # the last two are one unit
        recipient=np.array([0, 1, 1]),
        earlier=np.array([4, 0, 2]),
        starts=np.array([[0, 1], [2, 3]]),
        stops=np.array([[1, 3], [3, 3]]),
        slopes=np.array([[0.5, 0.25], [0.1, 9]]),
    )
    expected = [5 * 0.25, 0, 5 * 0.25 + 10 * 0.1, 0, 10 * 0.5, 0, 0, 0]
    assert carried.back(np.array([1.0, 1, 1, 1, 1, 10, 2, 3])) == pytest.approx(expected)


def test_a_panel_with_dropout_has_the_error_of_the_best_estimator():
    """That regresses each wave on the last, as suits a Markov chain. Its error is simulated."""

    def sample(rng):
        y = rng.normal(size=(2000, 4))
        for wave in range(1, 4):
            y[:, wave] = 0.8 * y[:, wave - 1] + 0.6 * y[:, wave]
            y[~(rng.random(2000) > special.expit(y[:, wave - 1] - 1)), wave] = np.nan
        return y

    def regression_estimate(y):
        mean = y[:, 0].mean()
        for wave in range(1, 4):
            stays = ~np.isnan(y[:, wave])
            mean = np.polyval(np.polyfit(y[stays, wave - 1], y[stays, wave], 1), mean)
        return mean

    rng = np.random.default_rng(0)
    least = np.std([regression_estimate(sample(rng)) for _ in range(300)])
    rows = pd.DataFrame({"person": np.arange(2000).repeat(4), "year": np.tile(range(4), 2000)})
    done = complete(rows.assign(y=sample(rng).ravel()))
    last = done.estimate("mean", by="year", clusters="person").iloc[-1]
    assert last["naive_se"] < 0.8 * least
    assert last["se"] == pytest.approx(least, rel=0.1)
    assert abs(last["estimate"]) < 3 * last["se"]


def test_a_constant_column_counts_in_every_row_and_a_shared_cell_as_observed():
    full = clustered(0, np.arange(4, 44)).assign(w=lambda table: 1 + table.index % 3)
    done = complete(with_missing(full, ["budget"], 0.1), weights="w")
    found = done.estimate("total", by="w", clusters="school")
    whole = complete(full, weights="w").estimate(
        "total", by="w", clusters="school", columns="budget"
    )
    pd.testing.assert_frame_equal(found[["estimate", "se"]], whole[["estimate", "se"]])


def test_a_column_drawn_once_a_group_has_the_error_of_one_row_a_group():
    full = clustered(0, [5] * 600)[["school", "x", "budget"]]
    full["x"] = (full["x"] + full["budget"]).groupby(full["school"]).transform("first")
    data = full.assign(budget=full["budget"].mask(full["school"] % 5 < 2))
    by_rows = complete(data)
    by_groups = complete(data[::5].drop(columns="school"))
    for statistic in ("mean", "median"):
        found = by_rows.estimate(statistic, clusters="school").iloc[0]
        expected = by_groups.estimate(statistic).iloc[0]
        assert found["imputed_share"] == pytest.approx(0.4)
        assert found["se"] == pytest.approx(expected["se"], rel=0.1 if statistic == "mean" else 0.3)
        assert found["se"] > 1.1 * found["naive_se"]
