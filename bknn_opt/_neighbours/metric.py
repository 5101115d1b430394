"""Mahalanobis distance, which the paper suggests for finding neighbours (Section 3, Example 2).

    distance(i, j)² = (z_i - z_j)ᵀ Σ⁻¹ (z_i - z_j)

z holds the distance columns, the paper's nonconstant x, and Σ is their covariance. To whiten a row
is to multiply it by L⁻¹, where Σ = L Lᵀ. The columns are then uncorrelated with variance 1, and the
distance is the ordinary Euclidean one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel
from bknn_opt._compute.parallel import spans
from bknn_opt._compute.small import DEPENDENT, cholesky, solve_lower
from bknn_opt._problem import Problem

# Values that differ by no more than this share of their size differ only by rounding.
_ROUNDING = 16 * 2.0**-52
# Values are outliers if including them multiplies a standard deviation by this much. They are left
# out of it, or all other rows would tie in distance and every standardised gap would be near zero.
_OUTLIER_RATIO = 1e4


@dataclass(frozen=True)
class Metric:
    """The whitening of some columns of z, from the unweighted covariance of the complete rows.

    Constant columns, and linear combinations of earlier ones, are left out. That changes no
    distance.
    """

    z: np.ndarray
    columns: np.ndarray
    centre: np.ndarray  # each column's mean
    scale: np.ndarray  # 1/sd
    lower: np.ndarray  # Cholesky factor of the correlation matrix

    @classmethod
    def fit(cls, z: np.ndarray, columns: tuple[int, ...]) -> Metric:
        used = np.array(columns, dtype=np.int64)
        centre, scale, _ = _centre_and_scale(z)
        centre = centre[used]
        scale = scale[used]
        lower = _correlation(z, used, centre, scale)
        cholesky(lower, DEPENDENT)
        if not lower.diagonal().all():
            kept = lower.diagonal().nonzero()[0]
            used = used[kept]
            centre = centre[kept]
            scale = scale[kept]
            lower = lower[np.ix_(kept, kept)]
        return cls(z, used, centre, scale, lower)

    @classmethod
    def of(cls, problem: Problem, columns: tuple[int, ...]) -> Metric:
        """The metric that neighbours are found by. It is fitted once for each set of columns."""
        if not problem.euclidean:
            if columns not in problem.metrics:
                problem.metrics[columns] = cls.fit(problem.z, columns)
            return problem.metrics[columns]
        p = len(columns)
        return cls(problem.z, np.array(columns, np.int64), np.zeros(p), np.ones(p), np.eye(p))

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return _whiten(self.z, rows, self.columns, self.centre, self.scale, self.lower)


def inverse_sd(x: np.ndarray) -> np.ndarray:
    """1/sd of each column over its observed values, outliers aside; 0 for a constant."""
    return _centre_and_scale(x)[1]


def robust_scale(x: np.ndarray, recipients: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The 1/sd that standardises gaps, and a mask of the outliers in x (None if there are none).

    Outliers are left out of the sd, except in a column where a recipient has one: that value then
    dominates the total to be balanced.
    """
    centre, scale, full_scale = _centre_and_scale(x)
    if (scale == full_scale).all():
        return scale, None
    outliers = np.abs(x - centre) * scale > _OUTLIER_RATIO
    return np.where(outliers[recipients].any(axis=0), full_scale, scale), outliers


def distances(problem: Problem, donors: np.ndarray, only: np.ndarray | None = None) -> np.ndarray:
    """The distance from each recipient, or `only` from some, to its `donors` (n_m, k).

    It is NaN for the padding of a short list, and for a recipient with no distance column.
    """
    out = np.full(donors.shape, np.nan)
    for columns in {pool.columns for pool in problem.pools} - {()}:
        metric = Metric.of(problem, columns)
        members = np.concatenate([p.recipients for p in problem.pools if p.columns == columns])
        if only is not None:
            members = np.intersect1d(members, only, assume_unique=True)
        for span in spans(len(members), 1 + 2**18 // donors.shape[1]):
            j = members[span]
            donor_points = metric.whiten(donors[j].ravel().astype(np.int64))
            donor_points = donor_points.reshape(*donors[j].shape, len(metric.columns))
            recipient_points = metric.whiten(problem.recipients[j])
            out[j] = np.linalg.norm(donor_points - recipient_points[:, None], axis=2)
    out[donors < 0] = np.nan
    return out


def spatial_order(z: np.ndarray) -> np.ndarray:
    """An order of the rows in which neighbours are mostly close, and so share the CPU's cache."""
    centre, scale, _ = _centre_and_scale(z)
    codes = _z_curve(z, centre, scale)
    # The row number fills the low bits, so one plain sort gives a stable order.
    row_bits = len(z).bit_length()
    packed = (codes >> row_bits << row_bits) | np.arange(len(z))
    packed.sort()
    return packed & ((1 << row_bits) - 1)


@kernel
def _centre_and_scale(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean and 1/sd without its outliers, and its 1/sd with them."""
    n, p = z.shape
    centre = np.zeros(p)
    scale = np.zeros(p)
    seen = np.zeros(p)
    low = np.full(p, np.inf)
    high = np.full(p, -np.inf)
    full_scale = np.zeros(p)
    for i in range(n):
        for s in range(p):
            if not np.isnan(z[i, s]):
                low[s] = min(low[s], z[i, s])
                high[s] = max(high[s], z[i, s])
                centre[s] += z[i, s]
                seen[s] += 1
    for s in range(p):
        centre[s] /= max(seen[s], 1.0)
    for i in range(n):
        for s in range(p):
            if not np.isnan(z[i, s]):
                scale[s] += (z[i, s] - centre[s]) ** 2
    for s in range(p):
        varies = high[s] - low[s] > _ROUNDING * max(abs(low[s]), abs(high[s]))
        full_scale[s] = np.sqrt((seen[s] - 1) / scale[s]) if varies else 0.0
        scale[s] = full_scale[s]
        if varies:
            centre[s], scale[s] = _without_outliers(z[:, s], centre[s], scale[s], seen[s])
    return centre, scale, full_scale


@inner_kernel
def _without_outliers(
    z: np.ndarray, centre: float, scale: float, seen: float
) -> tuple[float, float]:
    """A column's mean and 1/sd without its outliers, given those of all its `seen` values.

    Values beyond one sd of the mean are trimmed repeatedly, as long as few are lost and the sd
    falls to under a third. A trimmed estimate is adopted only if its sd is _OUTLIER_RATIO times
    smaller than the untrimmed one.
    """
    mean = centre
    sd = 1 / scale
    full_sd = 1 / scale
    low = -np.inf
    high = np.inf
    while True:
        low = max(low, mean - sd)
        high = min(high, mean + sd)
        n = 0
        origin = 0.0
        total = 0.0
        squares = 0.0
        mode = 0.0
        lead = 0
        for value in z:
            if low <= value <= high:
                origin = value if n == 0 else origin
                n = n + 1
                total = total + (value - origin)
                squares = squares + (value - origin) ** 2
                mode = value if lead == 0 else mode  # Boyer and Moore's vote for a majority
                lead += 1 if value == mode else -1
        trimmed_sd = np.sqrt((squares - total**2 / n) / (n - 1))
        if not 0 < trimmed_sd < sd / 3:
            return centre, scale
        # Values at the mode do not count here. Otherwise, in a column of mostly zeros and a few
        # tiny amounts, the real amounts would be taken for outliers.
        ordinary = 0
        for value in z:
            ordinary += low <= value <= high and abs(value - mode) > max(1e-9 * abs(mode), 1e-50)
        if ordinary < 4 * (seen - n):
            return centre, scale
        mean = origin + total / n
        if trimmed_sd * _OUTLIER_RATIO < full_sd and trimmed_sd * np.sqrt(_OUTLIER_RATIO) < sd:
            centre = mean
            scale = 1 / trimmed_sd
        sd = trimmed_sd


@kernel
def _correlation(
    z: np.ndarray, columns: np.ndarray, centre: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The lower triangle of the standardised columns' covariance, over rows that have them all."""
    p = len(columns)
    row = np.zeros(p)
    sums = np.zeros(p)
    products = np.zeros((p, p))
    seen = 0
    for i in range(len(z)):
        complete = True
        for s in range(p):
            row[s] = (z[i, columns[s]] - centre[s]) * scale[s]
            complete &= abs(row[s]) <= _OUTLIER_RATIO  # false for an outlier, and for NaN
        if complete:
            seen += 1
            for s in range(p):
                sums[s] += row[s]
                for t in range(s + 1):
                    products[s, t] += row[s] * row[t]
    for s in range(p):
        # A column can vary in the class and yet be constant on these rows.
        varies = products[s, s] - sums[s] ** 2 / seen > DEPENDENT * products[s, s]
        for t in range(s + 1):
            centred = products[s, t] - sums[s] * sums[t] / seen
            products[s, t] = centred / (seen - 1) if varies else 0.0
    return products


@kernel
def _whiten(
    z: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    lower: np.ndarray,
) -> np.ndarray:
    out = np.empty((len(rows), len(columns)))
    for r in range(len(rows)):
        for s in range(len(columns)):
            t = (z[rows[r], columns[s]] - centre[s]) * scale[s]
            # Outliers are pulled in on a log scale. They keep their order, and distances from
            # them no longer all round to the same number.
            ordinary = abs(t) <= _OUTLIER_RATIO
            out[r, s] = t if ordinary else _pulled_in(t)
        solve_lower(lower, out[r])
    return out


@inner_kernel
def _pulled_in(t: float) -> float:
    return np.copysign(_OUTLIER_RATIO * (1 + np.log(abs(t) / _OUTLIER_RATIO)), t)


def _z_curve(z: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Morton (Z-order) codes of the rows, which interleave the bits of their first columns.

    Each column is squashed into (0, 1) first, so that outliers do not use up its range.
    """
    p = min(z.shape[1], 12)
    bits = min(39 // p, 12)
    levels = np.arange(1 << bits)
    spaced = sum((levels >> bit & 1) << bit * p for bit in range(bits))  # p - 1 zeros between bits
    codes = np.zeros(len(z), np.int64)
    for span in spans(len(z), 2**14):
        t = np.nan_to_num((z[span, :p] - centre[:p]) * scale[:p])
        t = t.clip(-_OUTLIER_RATIO, _OUTLIER_RATIO)
        level = ((0.5 + 0.5 * t / (1 + np.abs(t))) * (1 << bits)).astype(np.int64)
        for s in range(p):
            codes[span] |= np.take(spaced, level[:, s]) << (62 - bits * p + s)
    return codes
