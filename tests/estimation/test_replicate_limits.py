"""Where a column stops passing for a replicate weight."""

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._estimation.replicates import check_replicates
from bknn_opt._survey.weights import replicate_weights
from bknn_opt._table.columns import Columns

W = np.random.default_rng(0).uniform(1, 5, 200)
CLUSTER = np.arange(200) % 20


def jackknife():
    return pd.DataFrame({f"r{c}": W * (c != CLUSTER) * 20 / 19 for c in range(20)})


def passes(replicates, w=W):
    try:
        check_replicates(Columns(replicates, None), w, list(replicates))
    except bk.InputError:
        return False
    return True


@pytest.mark.parametrize(("factor", "fit"), [(0.7, False), (0.8, True), (1.3, True), (1.4, False)])
def test_the_mean_total_is_within_a_third_of_the_weights(factor, fit):
    assert passes(jackknife() * factor) == fit


@pytest.mark.parametrize(("factor", "fit"), [(0.4, False), (0.5, True), (2.1, True), (2.4, False)])
def test_one_replicate_may_be_about_twice_or_half_the_others(factor, fit):
    assert passes(jackknife().assign(r0=lambda d: factor * d["r0"])) == fit


def test_a_replicate_is_judged_in_the_rows_that_it_keeps():
    few = CLUSTER < 3
    assert passes(jackknife().assign(r0=W * few))
    assert passes(jackknife().assign(r0=W * few * 6))
    assert not passes(jackknife().assign(r0=W * few / 6))


def test_an_empty_replicate_passes_only_beside_erratic_totals():
    assert not passes(jackknife().assign(r0=0.0))
    assert passes(jackknife().assign(r0=0.0, r1=1.7 * W))
    assert not passes(jackknife().assign(r0=0.0, r1=1.5 * W))


def tracked(family):
    table = Columns(pd.DataFrame(family).add_prefix("v").assign(w=W), None)
    return set(replicate_weights(table, "w").values())


def test_a_family_tracks_a_weight_in_each_row_and_in_each_total():
    factors = np.random.default_rng(1).uniform(0.7, 1.3, (200, 6))
    assert tracked(W[:, None] * factors) == {"w"}
    assert tracked(W[:, None] * factors[:, :3]) == set()
    # The same totals in other rows, and then the same rows' means with other totals.
    assert tracked(W[::-1, None] * factors) == set()
    assert tracked(W[:, None] * factors * ([0.7, 1.3] * 3)) == set()


@pytest.mark.parametrize(
    ("method", "extra", "scale"),
    [
        ("jk1", {}, 19 / 20),
        ("brr", {}, 1 / 20),
        ("fay", {"fay": 0.3}, 1 / 20 / 0.49),
        ("sdr", {}, 4 / 20),
        ("bootstrap", {}, 1 / 19),
    ],
)
def test_each_method_scales_the_squared_deviations_of_the_replicates_means(method, extra, scale):
    replicates = jackknife()
    data = replicates.assign(w=W, x=CLUSTER, y=CLUSTER**2.0)
    result = bk.impute(data, "y", "x", weights="w", rng=1)
    table = result.estimate("mean", replicates=list(replicates), replicate_method=method, **extra)
    deviations = data["y"] @ replicates / replicates.sum() - np.average(data["y"], weights=W)
    assert table["se"][0] == pytest.approx(np.sqrt(scale * deviations @ deviations))
    assert table["df"][0] == 19


def test_a_constant_replicate_is_refused_from_four_distinct_weights():
    def with_a_constant(w):
        return pd.DataFrame({"r0": w.mean(), "r1": w, "r2": w})

    three = np.array([1.0, 2, 3, 3])
    assert passes(with_a_constant(three), three)
    four = np.array([1.0, 2, 3, 4])
    with pytest.raises(bk.InputError, match="'r0' has one value"):
        check_replicates(Columns(with_a_constant(four), None), four, ["r0", "r1", "r2"])


def test_rows_out_of_scope_may_hold_any_weights():
    data = jackknife().assign(w=W, x=CLUSTER, y=CLUSTER**2.0)

    def error(table):
        result = bk.impute(table, "y", "x", weights="w", where="x > 2")
        return result.estimate(replicates="r*", replicate_method="jk1")["se"][0]

    odd = data.copy()
    odd.loc[0, "r5"] = np.nan
    odd.loc[1, ["w", "r6"]] = 0, 1e9
    odd.loc[2, ["w", "r7"]] = np.nan, 1e9
    assert error(odd) == pytest.approx(error(data))


def test_calibrated_replicates_may_be_negative_in_some_rows():
    assert passes(jackknife().assign(r0=W * np.where(CLUSTER < 7, -1, 1)))
