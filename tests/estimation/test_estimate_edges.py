"""Estimates at the edges: ties and ends of a quantile, the rows in scope, and refused requests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tiny import line

import bknn_opt as bk
from bknn_opt._table.columns import MAX_LEVELS

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def observed(y, **columns):
    """A result in which nothing was missing."""
    data = pd.DataFrame({"x": range(len(y)), "y": y, **columns})
    return bk.impute(data, "y", "x", weights="w" if "w" in columns else None)


def woodruff(y, centre, variance):
    """The interval about a share of equally weighted values, and the error that it implies."""
    t = stats.t.ppf(0.975, len(y) - 1)
    half = t * np.sqrt(variance)
    low, high = np.quantile(y, [centre - half, centre + half], method="inverted_cdf")
    return [(high - low) / 2 / t, low, high]


@pytest.mark.parametrize(("ties", "centre"), [(0, 0.5), (5, 0.55), (6, 0.5)])
def test_an_interval_is_centred_on_q_once_ties_lift_the_share_by_half_its_width(ties, centre):
    y = np.arange(1.0, 101)
    y[50 : 50 + ties] = 50
    row = observed(y).estimate("quantile", q=0.5).iloc[0]
    share = (50 + ties) / 100
    assert row["estimate"] == 50
    assert row[["se", "low", "high"]].tolist() == pytest.approx(
        woodruff(y, centre, share * (1 - share) / 99)
    )
    assert row["naive_se"] == row["se"]


def test_a_quantile_is_not_moved_by_the_rounding_of_its_shares():
    found = observed(np.arange(1.0, 11)).estimate("quantile", q=np.arange(1, 10) / 10)
    assert found["estimate"].tolist() == list(range(1, 10))


def test_a_quantile_at_the_largest_value_takes_its_variance_from_q():
    y = np.minimum(np.arange(1.0, 101), 45)
    row = observed(y).estimate("quantile", q=0.5).iloc[0]
    assert row[["se", "low", "high"]].tolist() == pytest.approx(woodruff(y, 0.5, 0.25 / 100))


def test_rows_out_of_scope_count_in_the_design_where_it_is_known():
    data = line([1, 2, 4, 8, 9], [], stratum=["a", "a", "a", "a", None])
    result = bk.impute(data, "y", "x", where="x < 5")
    row = result.estimate(strata="stratum").iloc[0]
    assert row["se"] == pytest.approx(np.sqrt(4 * np.var([10, 20, 40, 0], ddof=1)))


def test_a_column_that_no_step_filled_is_estimated_over_its_answers_in_scope():
    data = line([1, 2, 4, 8], [3], other=[1, 2, np.nan, 50, 6])
    data["skipped"] = data["other"].isna()
    data.attrs["skipped"] = {"other": "skipped"}
    done = bk.complete(data, steps=[bk.Step("y", "x")], where="x < 8", rng=1)
    assert done.estimate("mean", columns="other")["estimate"][0] == pytest.approx(3)


def test_text_has_counts_up_to_the_limit_of_levels():
    assert len(observed([f"v{n}" for n in range(MAX_LEVELS)]).estimate()) == MAX_LEVELS
    with pytest.raises(bk.InputError, match="have no total"):
        observed([f"v{n}" for n in range(MAX_LEVELS + 1)]).estimate()


def test_a_ratio_to_a_negative_total_uses_each_replicates_own_ratio():
    replicates = {"r1": [2, 0, 2, 0], "r2": [0, 2, 0, 2]}
    result = observed([1, 2, 3, 4], below=[-3, 4, -1, 2], **replicates)
    row = result.estimate("ratio", over="below", replicates="r*", replicate_method="brr").iloc[0]
    assert row["se"] == pytest.approx(np.sqrt(((4 / -4 - 5) ** 2 + (6 / 6 - 5) ** 2) / 2))
    assert row["naive_se"] == pytest.approx(row["se"])


REPLICATES = {"replicates": ["r1", "r2"], "replicate_method": "fay", "fay": 0.5}


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (REPLICATES | {"strata": "x"}, "Give one design"),
        (REPLICATES | {"clusters": "x"}, "Give one design"),
        (REPLICATES | {"fpc": "x"}, "Give one design"),
        (REPLICATES | {"replicate_scale": 1}, "in place of a scale"),
        ({"level": "0.9"}, "must lie between 0 and 1"),
    ],
)
def test_a_request_that_contradicts_itself_is_refused(asked, message):
    with pytest.raises(bk.InputError, match=message):
        observed([1, 2], r1=[1.5, 0.5], r2=[0.5, 1.5]).estimate(**asked)


def test_a_completion_asks_for_columns_and_one_weight():
    with pytest.raises(bk.InputError, match="No column was filled"):
        bk.complete(line([1, 2, 3], [])).estimate()
    data = line([1, 3], [2], z=[1, 3, np.nan], w=2)
    done = bk.complete(data, steps=[bk.Step("y", "x", weights="w"), bk.Step("z", "x")], rng=1)
    with pytest.raises(bk.InputError, match="different weights"):
        done.estimate()


def test_one_heavy_row_at_a_quantile_is_no_tie():
    y = np.arange(1.0, 102)
    y[50] = 50
    w = np.where(np.arange(101) == 49, 20, 1)
    row = observed(y, w=w).estimate("quantile", q=0.42).iloc[0]
    share = 70 / 120
    half = stats.t.ppf(0.975, 100) * np.sqrt(101 * np.var(w * ((y <= 50) - share) / 120, ddof=1))
    ends = np.quantile(y, [share - half, share + half], weights=w, method="inverted_cdf")
    assert row[["estimate", "low", "high"]].tolist() == [50, *ends]


def test_a_column_is_estimated_over_the_rows_of_its_own_step():
    data = line([1, 2, 4, 8], [2])
    done = bk.complete(data, steps=[bk.Step("y", "x", where="x < 8", k=1)], rng=1)
    assert done.estimate()["estimate"][0] == 10 + 20 + 40 + 20


def test_a_small_domain_of_a_large_file_has_the_error_of_its_linearised_values():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "z", "y"])
    data["y"] = (data["y"] + data["x"] + data["z"]).mask(data.index < 4)
    data["small"] = data.index < 8
    result = bk.impute(data, "y", ["x", "z"], distance="predictive", selection="cube", rng=1)
    z = result.linearised(by="small")["z_y_True"]
    # The error of the slopes reaches every respondent.
    assert z.ne(0).all()
    assert result.estimate(by="small")["se"][1] == pytest.approx(np.sqrt(400 * z.var()))


def test_replicates_that_move_together_count_once_in_the_degrees_of_freedom():
    replicates = {"r1": [2, 0, 2, 0], "r2": [0, 2, 0, 2], "r3": [2, 2, 0, 0], "r4": [0, 0, 2, 2]}
    result = observed([1, 2, 3, 4], **replicates)
    assert result.estimate(replicates="r*", replicate_method="brr")["df"][0] == 2
    assert result.estimate(replicates=["r1", "r3"], replicate_method="brr")["df"][0] == 1
