"""When an auxiliary's extreme values are set apart, and what becomes of their rows."""

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._neighbours import inverse_sd

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.errors.BknnWarning")
ORDINARY = np.linspace(-1, 1, 99) + 5
SD = ORDINARY.std(ddof=1)


def sd_of(values):
    return 1 / inverse_sd(np.array(values, float)[:, None])[0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("factor", "apart"), [(0.95e4, False), (1.05e4, True)])
def test_a_value_is_set_apart_if_it_multiplies_the_sd_by_ten_thousand(sign, factor, apart):
    """One far value among 100 gives a standard deviation of a tenth of it."""
    values = [*ORDINARY, sign * 10 * factor * SD]
    assert sd_of([*values, np.nan]) == pytest.approx(SD if apart else np.std(values, ddof=1))


def test_codes_of_several_sizes_are_peeled_off_in_turn():
    assert sd_of([*ORDINARY, 1e6, 1e9, -1e12]) == pytest.approx(SD)


def test_a_long_tail_without_a_leap_is_kept():
    values = [*ORDINARY, *10.0 ** np.arange(1, 9)]
    assert sd_of(values) == pytest.approx(np.std(values, ddof=1))


@pytest.mark.parametrize(("small", "apart"), [(7, False), (8, True)])
def test_beside_many_zeros_each_value_set_apart_needs_four_ordinary_ones(small, apart):
    rest = [*range(1, small + 1), *[0] * 80]
    values = [*rest, 1e9, 1e9]
    assert sd_of(values) == pytest.approx(np.std(rest if apart else values, ddof=1))


@pytest.fixture
def coded():
    """Row 0 is the recipient, and the last row holds a code."""
    x = np.array([5.001, *ORDINARY[::5], 1e9])
    return pd.DataFrame({"x": x, "z": np.sin(np.arange(22)), "y": [np.nan, *range(21)]})


@pytest.mark.parametrize(("balance_on", "donates"), [(["x"], False), (["z"], True)])
def test_a_row_set_apart_is_named_and_cannot_balance_its_column(coded, balance_on, donates):
    plan = bk.calibrate(coded, "y", ["z", "x"], k=30, balance_on=balance_on, rng=1)
    assert (21 in plan.probabilities["donor_row"].tolist()) == donates
    assert "values of x, and so set apart: 1 row (21)" in plan.summary()


def test_a_row_set_apart_gives_to_a_recipient_that_is_as_far_out(coded):
    coded.loc[0, "x"] = 1e9
    result = bk.impute(coded, "y", "x", k=1, rng=1)
    assert result.data["y"][0] == 20


def test_a_row_set_apart_gives_if_no_other_can(coded):
    coded.loc[:20, "y"] = np.nan
    assert (bk.impute(coded, "y", "x", on_infeasible="knn", rng=1).data["y"] == 20).all()


def test_distance_beyond_ten_thousand_sd_grows_with_the_logarithm(coded):
    cells = bk.calibrate(coded, "y", "x", k=30, balance_on=[], rng=1).probabilities
    z = (coded["x"] - coded["x"][:21].mean()) / coded["x"][:21].std()
    z[21] = 1e4 * (1 + np.log(z[21] / 1e4))
    assert cells["distance"].to_numpy() == pytest.approx((z[cells["donor_row"]] - z[0]).abs())


@pytest.mark.parametrize(("level", "unit"), [(1e6, 1), (0, 1e6), (0, -1), (0, 1e-7)])
def test_what_is_set_apart_does_not_depend_on_the_origin_or_the_unit(coded, level, unit):
    coded["x"] = level + unit * coded["x"]
    assert "so set apart: 1 row (21)" in bk.calibrate(coded, "y", "x", k=4, rng=1).summary()


def test_one_recipient_that_is_far_out_lets_every_value_count(coded):
    coded.loc[22] = [1e9, 0, np.nan]
    result = bk.impute(coded, "y", "x", k=1, on_infeasible="knn", rng=1)
    assert result.data["y"][22] == 20
    (row,) = result.balance.itertuples()
    assert row.std_gap == pytest.approx(abs(row.gap) / 2 / coded["x"].std(), rel=1e-3, abs=0)


def test_a_row_is_kept_from_donating_by_any_one_balanced_column(coded):
    cells = bk.calibrate(coded, "y", ["z", "x"], k=30, rng=1).probabilities
    assert sorted(cells["donor_row"]) == list(range(1, 21))


def test_setting_a_row_apart_lets_no_barred_row_donate(coded):
    coded.loc[1:19, "y"] = np.nan
    cells = bk.calibrate(coded, "y", "x", k=30, on_infeasible="knn", rng=1).probabilities
    assert set(cells["donor_row"]) == {20}


def test_a_row_set_apart_has_no_say_in_the_correlation(coded):
    coded["z"] += 3 * coded["x"].clip(upper=6)
    cells = bk.calibrate(coded, "y", ["x", "z"], k=5, balance_on=[], rng=1).probabilities
    both = coded[["x", "z"]][:21]
    apart = (both.loc[cells["donor_row"]] - both.loc[0]).to_numpy()
    squares = np.einsum("is,st,it->i", apart, np.linalg.inv(both.cov()), apart)
    assert cells["distance"].to_numpy() == pytest.approx(np.sqrt(squares), rel=0.05)
