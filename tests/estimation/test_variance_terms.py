"""The terms of a standard error, each on arrays small enough to follow."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bknn_opt._estimation.design import Design, Domain
from bknn_opt._estimation.donations import DonationIndex, Donations, Pairs, Recipients, take
from bknn_opt._estimation.influence import Influence, LinearSample
from bknn_opt._estimation.intervals import with_intervals
from bknn_opt._estimation.working_model import ModelTerms

# Five rows of a stratum sampled at 20%, four of one at 50%, and three taken with certainty.
STRATUM = np.repeat([0, 1, 2], [5, 4, 3])
FRACTION = np.array([0.2, 0.5, 1.0])
DESIGN = Design(np.arange(12), STRATUM, FRACTION, np.array([5, 4, 3]))
D = 1 / FRACTION[STRATUM]


def design_variance(values):
    by_stratum = pd.Series(values[:, 0]).groupby(STRATUM)
    return ((1 - FRACTION) * by_stratum.size() * by_stratum.var()).sum()


def domain(rows, donors=None):
    """`donors` maps each recipient to its donor."""
    weights = D * np.isin(np.arange(12), rows)
    respondent_weights = weights.copy()
    for recipient, donor in (donors or {}).items():
        respondent_weights[donor] += weights[recipient]
        respondent_weights[recipient] = 0
    return Domain(DESIGN, weights, respondent_weights)


def influence(rows):
    """Of an estimate of 7."""
    drawn = np.random.default_rng(0).random((4, 12)) * np.isin(np.arange(12), rows)
    naive, values, residuals, recipient_variance = drawn[:, :, None]
    return Influence(np.array([7.0]), values, naive, residuals, recipient_variance)


def measure(domain, terms, level, **kind):
    (found,) = with_intervals(terms, domain, level, **kind)
    return found


def test_a_design_cut_to_some_rows_counts_the_others_as_zeros():
    rows = np.array([1, 2, 6])
    values = influence(rows).values
    assert DESIGN.at(rows).variance(values[rows]) == pytest.approx([design_variance(values)])


def test_the_error_restores_the_nonresponse_that_the_correction_removed():
    rows = list(range(12))
    terms = influence(rows)
    nonresponse = (terms.residuals**2 + terms.recipient_variance)[:, 0]
    variance = design_variance(terms.values) + FRACTION[STRATUM] @ nonresponse
    certain = nonresponse[9:].sum() / variance
    df = round(1 / ((1 - certain) ** 2 / 7 + certain**2 / 2))
    half = stats.t.ppf(0.95, df) * np.sqrt(variance)
    naive = np.sqrt(design_variance(terms.naive))
    assert measure(domain(rows, {9: 10}), terms, 0.9, is_total=True) == pytest.approx(
        (7, np.sqrt(variance), 7 - half, 7 + half, naive, df)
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
    terms = influence(rows)
    # Rows 0 and 1 each hold 5 of the weight of 19.
    inflated = terms.values * np.where(STRATUM == 0, 19 / 14, 1)[:, None]
    restored = FRACTION[STRATUM] @ (terms.residuals**2 + terms.recipient_variance)[:, 0]
    t = stats.t.ppf(0.975, 4)
    found = measure(domain(rows), terms, 0.95)
    assert found.high - 7 == pytest.approx(t * np.sqrt(design_variance(inflated) + restored))
    found = measure(domain(rows), terms, 0.95, is_total=True)
    assert found.high - 7 == pytest.approx(t * found.se)


@pytest.mark.parametrize(("rows", "widened"), [(30, True), (31, False)])
def test_the_widening_ends_at_thirty_degrees_of_freedom(rows, widened):
    design = Design(np.arange(50), np.zeros(50, int), np.zeros(1), np.array([50]))
    weights = 1.0 * (np.arange(50) < rows)
    terms = Influence.observed(np.zeros(1), (weights * np.cos(np.arange(50)))[:, None])
    found = measure(Domain(design, weights, weights), terms, 0.95)
    factor = rows / (rows - 1) if widened else 1
    assert found.high == pytest.approx(stats.t.ppf(0.975, rows - 1) * found.se * factor)


def test_without_degrees_of_freedom_only_a_mean_of_one_row_loses_its_error():
    assert np.isnan(measure(domain([0]), influence([0]), 0.95).se)
    for rows, is_total in (([0], True), ([0, 5], False)):
        found = measure(domain(rows), influence(rows), 0.95, is_total=is_total)
        assert found.se > 0
        assert np.isnan([found.low, found.high]).all()


def test_a_share_of_zero_takes_its_size_from_the_weights_that_donors_carry():
    rows = list(range(9))
    zero = Influence.observed(np.zeros(1), np.zeros((12, 1)))
    found = measure(domain(rows, {0: 1}), zero, 0.95, binary=True)
    # Sampling counts (1 - f) of each carried weight squared, and nonresponse f of each one moved.
    squares = 0.8 * (10**2 + 3 * 5**2) + 0.5 * 4 * 2**2 + 0.2 * 2 * 5**2
    n = 33**2 / squares * (stats.t.ppf(0.975, 8) / stats.t.ppf(0.975, 7)) ** 2
    assert (found.low, found.high) == pytest.approx((0, 1 - 0.025 ** (1 / n)))


def donations():
    """Rows 0 and 1 are balanced in one class, row 2 in another, and the two classes together."""
    by_cell = np.array([[10.0, 20, 30], [1, -2, 4], [3, 5, 7]])[:, :, None]
    return Donations(
        Recipients(np.array([0, 1, 2]), np.array([0, 0, 1]), np.array([0, 0, 0]), *by_cell),
        Pairs(
            recipient=np.array([0, 0, 1, 2]),
            donor=np.array([3, 4, 4, 3]),
            share=np.array([0.25, 0.75, 1, 1]),
            residual=np.array([[2.0], [-1], [-1], [2]]),
        ),
    )


def test_the_linearised_values_of_a_domain_worked_by_hand():
    d = np.array([2.0, 6, 2, 1, 1])
    inside = np.array([1, 0, 1, 1, 0], bool)
    y = np.array([0, 0, 0, 50.0, 60])
    values, residuals, variance = donations().linearise(0, y, d, d * inside)
    # The domain has 1/4 of the first class, all of the second, and 2/5 of the two together.
    rounding = np.array([2 * 1 + 6 * -2, 2 * 4])
    in_class = np.array([2 * (1 - 1 / 4) * 1, 6 * (0 - 1 / 4) * -2, 0])
    between = (np.array([1 / 4, 1]) - 2 / 5) * rounding
    mismatch = in_class + np.array([between[0] + 2 / 5 * rounding.sum(), 0, between[1]])
    assert residuals == pytest.approx([0, 0, 0, 2 * 0.25 * 2 + 2 * 2, 2 * 0.75 * -1])
    assert values[:3] == pytest.approx(mismatch + np.array([20, 0, 60]))
    assert values[3:] == pytest.approx([50 + residuals[3], residuals[4]])
    assert variance[:3] == pytest.approx(mismatch**2 + np.array([4 * 3, 0, 4 * 7]))
    assert donations().respondent_weights(d * inside) == pytest.approx([0, 0, 0, 3.5, 1.5])


def test_a_working_model_adds_its_three_terms_for_the_weights_times_the_sizes():
    d = np.array([2.0, 6, 2, 1, 1])
    y = np.array([[1.0], [2], [3], [4], [5]])
    size = np.array([1.0, 1, 2, 2, 3])
    filled = np.array([1, 1, 0, 0, 0])  # the third recipient was filled by another run
    model = SimpleNamespace(
        size=size, filled=filled, terms=lambda level, w, moved: ModelTerms(w, moved, w**2)
    )
    index = DonationIndex(donations(), 5)
    plain, modelled = (
        LinearSample(
            [
                SimpleNamespace(
                    name="y",
                    y=y,
                    index=index,
                    models=models,
                    sources=[],
                    carried_back=np.zeros_like,
                )
            ],
            d,
            np.arange(5),
        )
        for models in ([], [model])
    )
    before = plain.total(0)
    after = modelled.total(0)
    sized = d * size * filled
    moved = donations().respondent_weights(sized)
    assert after.naive[:, 0] == pytest.approx(d * y[:, 0])
    assert (after.values - before.values)[:, 0] == pytest.approx(sized + moved)
    assert (after.residuals - before.residuals)[:, 0] == pytest.approx(sized)
    added = after.recipient_variance - before.recipient_variance
    assert added[:, 0] == pytest.approx(sized**2)
    assert before.over(plain.size).naive_denominator == pytest.approx(d / 12)


def test_a_tiny_domain_keeps_the_balance_only_of_classes_in_which_it_counts():
    # Recipients 0 to 4,999 are in one class, the next 100 in another, and the last 10 in none.
    rows = np.arange(5110)
    classes = np.repeat([0, 1, -1], [5000, 100, 10])
    values = np.zeros((3, 5110, 1))
    recipients = Recipients(rows, classes, 0 * rows, *values)
    pairs = Pairs(rows, rows + 5110, 1 + 0 * rows, values[0])
    index = DonationIndex(Donations(recipients, pairs), 20_000)
    found, found_pairs = index.of(np.array([7, 5000, 5001, 5105]))
    assert found.row.tolist() == [7, *range(5000, 5100), 5105]
    assert found.balanced_in.tolist() == found.pooled_in.tolist() == [-1, *[1] * 100, -1]
    assert found_pairs.donor.tolist() == [5117, 10_110, 10_111, 10_215]
    assert index.of(np.array([5000])).recipients.balanced_in.tolist() == [-1]
    assert index.is_tiny(np.arange(399))
    assert not index.is_tiny(np.arange(400))
    fewer = Donations(take(recipients, rows[:5000]), take(pairs, rows[:5000]))
    assert not DonationIndex(fewer, 20_000).is_tiny(np.arange(1))
