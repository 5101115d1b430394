"""The terms of a standard error, each on arrays small enough to follow."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bknn_opt._estimation import window
from bknn_opt._estimation.design import Design
from bknn_opt._estimation.domain import Domain
from bknn_opt._estimation.intervals import Spread, measure
from bknn_opt._estimation.linearised import Donations, carried_weights, linearise
from bknn_opt._estimation.statistics import Column, Sample, mean, total

# Five rows of a stratum sampled at 20%, four of one at 50%, and three taken with certainty.
STRATUM = np.repeat([0, 1, 2], [5, 4, 3])
FRACTION = np.array([0.2, 0.5, 1.0])
DESIGN = Design(np.arange(12), STRATUM, FRACTION, np.array([5, 4, 3]))
D = 1 / FRACTION[STRATUM]


def design_variance(values):
    by_stratum = pd.Series(values).groupby(STRATUM)
    return ((1 - FRACTION) * by_stratum.size() * by_stratum.var()).sum()


def domain(rows, gives=None):
    """`gives` maps each recipient to its donor."""
    own = D * np.isin(np.arange(12), rows)
    carried = own.copy()
    for recipient, donor in (gives or {}).items():
        carried[donor] += own[recipient]
        carried[recipient] = 0
    return Domain(DESIGN, own, carried)


def spread(rows, is_mean=False, binary=False, estimate=7.0):
    values = np.random.default_rng(0).random((4, 12)) * np.isin(np.arange(12), rows)
    return Spread(estimate, is_mean, binary, *values)


def test_a_design_cut_to_some_rows_counts_the_others_as_zeros():
    rows = np.array([1, 2, 6])
    values = spread(rows).weighted
    assert DESIGN.at(rows).variance(values[rows]) == pytest.approx(design_variance(values))


def test_the_error_restores_the_nonresponse_that_the_correction_removed():
    rows = list(range(12))
    terms = spread(rows)
    nonresponse = terms.given**2 + terms.unknown
    variance = design_variance(terms.weighted) + FRACTION[STRATUM] @ nonresponse
    certain = nonresponse[9:].sum() / variance
    df = round(1 / ((1 - certain) ** 2 / 7 + certain**2 / 2))
    half = stats.t.ppf(0.95, df) * np.sqrt(variance)
    naive = np.sqrt(design_variance(terms.naive))
    assert measure(domain(rows, {9: 10}), terms, 0.9) == pytest.approx(
        (np.sqrt(variance), 7 - half, 7 + half, naive, df)
    )


@pytest.mark.parametrize(
    ("rows", "certain_share", "df"),
    [
        (range(12), 0, 7),
        (range(12), 0.25, 9),
        (range(12), 0.5, 6),
        (range(12), 1, 2),
        (range(10), 0.5, 7),
        ([0, 9, 10, 11], 0.5, 0),
        ([9, 10, 11], 1, 2),
    ],
)
def test_degrees_of_freedom_combine_sampled_and_certain_rows(rows, certain_share, df):
    nonresponse = 4 * certain_share * (np.arange(12) == 9)
    assert domain(list(rows), {9: 10}).degrees_of_freedom(4, nonresponse) == df


def test_certain_rows_are_exact_only_if_all_responded():
    assert domain([9, 10]).exact
    assert not domain([9, 10], {9: 10}).exact
    assert domain([9, 10], {9: 10}).measurable
    assert not domain([9], {9: 10}).measurable


def test_a_means_interval_is_widened_in_strata_that_the_domain_does_not_fill():
    rows = [0, 1, 5, 6, 7, 8, 9]
    terms = spread(rows, is_mean=True)
    # Rows 0 and 1 each hold 5 of the weight of 19.
    inflated = terms.weighted * np.where(STRATUM == 0, 19 / 14, 1)
    restored = FRACTION[STRATUM] @ (terms.given**2 + terms.unknown)
    t = stats.t.ppf(0.975, 4)
    found = measure(domain(rows), terms, 0.95)
    assert found.high - 7 == pytest.approx(t * np.sqrt(design_variance(inflated) + restored))
    found = measure(domain(rows), terms._replace(mean=False), 0.95)
    assert found.high - 7 == pytest.approx(t * found.se)


@pytest.mark.parametrize(("rows", "widened"), [(30, True), (31, False)])
def test_the_widening_ends_at_thirty_degrees_of_freedom(rows, widened):
    design = Design(np.arange(50), np.zeros(50, int), np.zeros(1), np.array([50]))
    own = 1.0 * (np.arange(50) < rows)
    z = own * np.cos(np.arange(50))
    found = measure(Domain(design, own, own), Spread(0, True, False, z, z, 0 * z, 0 * z), 0.95)
    factor = rows / (rows - 1) if widened else 1
    assert found.high == pytest.approx(stats.t.ppf(0.975, rows - 1) * found.se * factor)


def test_without_degrees_of_freedom_only_a_mean_of_one_row_loses_its_error():
    assert np.isnan(measure(domain([0]), spread([0], is_mean=True), 0.95).se)
    for rows, is_mean in (([0], False), ([0, 5], True)):
        found = measure(domain(rows), spread(rows, is_mean), 0.95)
        assert found.se > 0
        assert np.isnan([found.low, found.high]).all()


def test_a_share_of_zero_takes_its_size_from_the_weights_that_donors_carry():
    rows = list(range(9))
    found = measure(domain(rows, {0: 1}), Spread(0, True, True, *np.zeros((4, 12))), 0.95)
    # Sampling counts (1 - f) of each carried weight squared, and nonresponse f of each one moved.
    squares = 0.8 * (10**2 + 3 * 5**2) + 0.5 * 4 * 2**2 + 0.2 * 2 * 5**2
    n = 33**2 / squares * (stats.t.ppf(0.975, 8) / stats.t.ppf(0.975, 7)) ** 2
    assert (found.low, found.high) == pytest.approx((0, 1 - 0.025 ** (1 / n)))


def donations():
    """Rows 0 and 1 are balanced in one class, row 2 in another, and the two classes together."""
    by_cell = np.array([[10.0, 20, 30], [1, -2, 4], [3, 5, 7]])[:, :, None]
    return Donations(
        np.array([0, 1, 2]),
        np.array([0, 0, 1]),
        np.array([0, 0, 0]),
        *by_cell,
        taker=np.array([0, 0, 1, 2]),
        donor=np.array([3, 4, 4, 3]),
        share=np.array([0.25, 0.75, 1, 1]),
        residual=np.array([[2.0], [-1], [-1], [2]]),
    )


def test_the_linearised_values_of_a_domain_worked_by_hand():
    d = np.array([2.0, 6, 2, 1, 1])
    inside = np.array([1, 0, 1, 1, 0], bool)
    y = np.array([0, 0, 0, 50.0, 60])
    weighted, given, unknown = linearise(donations(), 0, y, d, inside)
    # The domain has 1/4 of the first class, all of the second, and 2/5 of the two together.
    rounding = np.array([2 * 1 + 6 * -2, 2 * 4])
    in_class = np.array([2 * (1 - 1 / 4) * 1, 6 * (0 - 1 / 4) * -2, 0])
    between = (np.array([1 / 4, 1]) - 2 / 5) * rounding
    mismatch = in_class + np.array([between[0] + 2 / 5 * rounding.sum(), 0, between[1]])
    assert given == pytest.approx([0, 0, 0, 2 * 0.25 * 2 + 2 * 2, 2 * 0.75 * -1])
    assert weighted[:3] == pytest.approx(mismatch + np.array([20, 0, 60]))
    assert weighted[3:] == pytest.approx([50 + given[3], given[4]])
    assert unknown[:3] == pytest.approx(mismatch**2 + np.array([4 * 3, 0, 4 * 7]))
    assert carried_weights(donations(), d * inside) == pytest.approx([0, 0, 0, 3.5, 1.5])


def test_a_working_model_adds_its_three_terms_for_the_weights_times_the_sizes():
    d = np.array([2.0, 6, 2, 1, 1])
    y = np.array([[1.0], [2], [3], [4], [5]])
    size = np.array([1.0, 1, 2, 2, 3])
    model = SimpleNamespace(basis=size, terms=lambda level, own, carried: (own, carried, own**2))
    rows = window.Window(5, np.arange(5), [])
    plain, modelled = (
        Sample(rows, d, [Column(y, False, donations(), models)]) for models in ([], [model])
    )
    before, after = total(plain, 0), total(modelled, 0)
    carried = carried_weights(donations(), d * size)
    assert after.naive == pytest.approx(d * y[:, 0])
    assert after.weighted - before.weighted == pytest.approx(d * size + carried)
    assert after.given - before.given == pytest.approx(d * size)
    assert after.unknown - before.unknown == pytest.approx((d * size) ** 2)
    assert mean(plain, 0).below[0] == pytest.approx(d / 12)


def test_a_tiny_domain_keeps_the_balance_only_of_classes_in_which_it_counts():
    # Recipients 0 to 4,999 are in one class, the next 100 in another, and the last 10 in none.
    rows = np.arange(5110)
    classes = np.repeat([0, 1, -1], [5000, 100, 10])
    values = np.zeros((3, 5110, 1))
    every = Donations(rows, classes, 0 * rows, *values, rows, rows + 5110, 1 + 0 * rows, values[0])
    finder = window.Finder(every, 20_000)
    found = finder.of(np.array([7, 5000, 5001, 5105]))
    assert found.recipient.tolist() == [7, *range(5000, 5100), 5105]
    assert found.balanced_in.tolist() == found.pooled_in.tolist() == [-1, *[1] * 100, -1]
    assert found.donor.tolist() == [5117, 10_110, 10_111, 10_215]
    assert finder.of(np.array([5000])).balanced_in.tolist() == [-1]
    assert finder.is_tiny(np.arange(399))
    assert not finder.is_tiny(np.arange(400))
    fewer = Donations(*(each[:5000] for each in every))
    assert not window.Finder(fewer, 20_000).is_tiny(np.arange(1))
