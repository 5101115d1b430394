"""A balancing column that follows from others but for rounding loses that noise, and no more."""

import numpy as np
import pytest

from bknn_opt._survey.collinear import without_rounding_noise
from bknn_opt._table.columns import Variable


@pytest.fixture
def columns():
    """Two parts, an unrelated column, and noise of one standard deviation."""
    a, b, other, noise = np.random.default_rng(0).normal(size=(4, 200))
    return 50 + 10 * a, 10 * b, other, noise


def smoothed(*columns, names=None, targets=None):
    names = names or range(len(columns))
    targets = targets or [None] * len(columns)
    variables = [
        Variable(name, values, target=target)
        for name, values, target in zip(names, columns, targets, strict=True)
    ]
    return without_rounding_noise(np.column_stack(columns), variables).T


def misfit(total, *parts):
    design = np.column_stack([np.ones(len(total)), *parts])
    return np.abs(total - design @ np.linalg.lstsq(design, total)[0]).max()


def test_only_the_dependent_column_moves_and_only_onto_its_parts(columns):
    a, b, other, noise = columns
    found = smoothed(a, b, other, a + b + 1e-6 * noise)
    assert np.array_equal(found[:3], [a, b, other])
    assert misfit(found[3], a, b) < 1e-10
    assert found[3] == pytest.approx(a + b, abs=1e-6)


def test_a_small_real_part_is_kept(columns):
    a, b, other, noise = columns
    total = a + b + 1e-3 * other
    assert smoothed(a, b, other, total + 1e-6 * noise)[3] == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("size", [0, 1e-2])
def test_an_exact_sum_and_a_real_difference_are_left_alone(columns, size):
    a, b, _, noise = columns
    total = a + b + size * noise
    assert np.array_equal(smoothed(a, b, total)[2], total)


def test_a_constant_is_left_alone(columns):
    assert (smoothed(columns[0], np.full(200, 0.1))[1] == 0.1).all()


@pytest.mark.parametrize(("off", "moved"), [(5e-4, True), (5e-3, False)])
def test_a_row_that_lacks_an_unrelated_column_loses_only_rounding(columns, off, moved):
    """The total has a standard deviation of 14."""
    a, b, other, noise = columns
    total = a + b + 1e-6 * noise
    total[0] += off
    other[0] = np.nan
    found = smoothed(a, b, other, total)[3]
    assert found[0] == pytest.approx(a[0] + b[0] if moved else total[0], abs=1e-5)
    assert misfit(found[1:], a[1:], b[1:]) < 1e-10


def test_an_extreme_total_is_no_rounding(columns):
    a, b, _, noise = columns
    total = a + b + 1e-6 * noise
    total[5] = 1e9
    assert np.array_equal(smoothed(a, b, total)[2], total)


def test_the_copies_of_an_auxiliary_for_several_targets_stay_equal(columns):
    a, b, _, noise = columns
    total = a + b + 1e-6 * noise
    found = smoothed(a, b, total, a, b, total, names="abtabt")
    assert np.array_equal(found[:3], found[3:])
    assert misfit(found[5], a, b) < 1e-10


@pytest.mark.parametrize(
    ("targets", "moved"),
    [([None, 0], True), ([1, 1], True), ([0, 1], False)],
)
def test_a_prediction_depends_on_auxiliaries_and_on_its_own_targets_only(columns, targets, moved):
    a, _, _, noise = columns
    found = smoothed(a, 2 * a + 1e-6 * noise, targets=targets)
    assert np.array_equal(found[0], a)
    assert (misfit(found[1], a) < 1e-10) == moved


@pytest.mark.parametrize("sign", [1, -1])
def test_several_differences_are_mended_at_once_and_far_rows_stay(columns, sign):
    a, b, other, noise = columns
    difference = a - b + 1e-6 * noise
    difference[0] += sign
    other[0] = np.nan
    found = smoothed(a, b, other, difference, 3 * b + 1e-6 * noise)
    assert found[3, 0] == difference[0]
    assert misfit(found[3, 1:], a[1:], b[1:]) < 1e-10
    assert misfit(found[4], b) < 1e-10
