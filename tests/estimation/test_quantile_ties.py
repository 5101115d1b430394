"""A quantile's interval among ties, and at the ends of the data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bknn_opt as bk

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


def test_one_heavy_row_at_a_quantile_is_no_tie():
    y = np.arange(1.0, 102)
    y[50] = 50
    w = np.where(np.arange(101) == 49, 20, 1)
    row = observed(y, w=w).estimate("quantile", q=0.42).iloc[0]
    share = 70 / 120
    half = stats.t.ppf(0.975, 100) * np.sqrt(101 * np.var(w * ((y <= 50) - share) / 120, ddof=1))
    ends = np.quantile(y, [share - half, share + half], weights=w, method="inverted_cdf")
    assert row[["estimate", "low", "high"]].tolist() == [50, *ends]


def test_a_quantile_is_exact_in_a_census_and_has_no_interval_in_one_row():
    data = pd.DataFrame({"x": np.arange(9) % 3, "y": np.arange(9.0), "N": 9})
    result = bk.impute(data.assign(g=data.index == 0), "y", "x", rng=1)
    figures = ["estimate", "se", "low", "high"]
    assert result.estimate("median", fpc="N").loc[0, figures].tolist() == [4, 0, 4, 4]
    alone = result.estimate("median", by="g").loc[1, figures].tolist()
    assert alone == pytest.approx([0, np.nan, np.nan, np.nan], nan_ok=True)


def test_the_quantile_of_a_fixed_ratio_has_the_error_of_complete_data():
    size = np.random.default_rng(0).permutation(80) + 1.0
    full = pd.DataFrame({"x": np.arange(80) % 5, "size": size, "y": 3 * size})
    incomplete = full.assign(y=full["y"].mask(full.index % 3 == 0))
    found, wanted = (
        bk.impute(each, "y", "x", scale_by="size", balance_on=[], k=3, rng=1).estimate("median")
        for each in (incomplete, full)
    )
    figures = ["estimate", "se", "low", "high"]
    pd.testing.assert_frame_equal(found[figures], wanted[figures])
