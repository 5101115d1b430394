"""Standard errors and confidence intervals of totals, means, counts and shares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._estimation.domain import Domain

_FEW_DF = 30  # from here on, a mean's small-sample correction adds little
_NOISE = 1e-20  # of a share's variance; less than this is rounding


class Spread(NamedTuple):
    """One estimate, with arrays (N,) whose sums vary as it does."""

    estimate: float
    mean: bool
    binary: bool  # a share or a count
    naive: np.ndarray  # d·y
    weighted: np.ndarray  # d·z
    given: np.ndarray  # the part of d·z that is a donor's residual
    unknown: np.ndarray  # a recipient's variance due to nonresponse
    below: tuple[np.ndarray, np.ndarray] | tuple[None, None] = (
        None,
        None,
    )  # a denominator's d·y, d·z


class Measured(NamedTuple):
    se: float
    low: float
    high: float
    naive_se: float
    df: int


def measure(domain: Domain, spread: Spread, level: float) -> Measured:
    """`se` is the textbook's. Only the interval is corrected for few clusters."""
    design = domain.design
    estimate = spread.estimate
    nonresponse = spread.given**2 + spread.unknown
    restored = design.restored(nonresponse)
    variance = design.variance(spread.weighted, spread.below[1]) + restored
    se = np.sqrt(variance)
    naive = np.sqrt(design.variance(spread.naive, spread.below[0]))
    df = domain.degrees_of_freedom(variance, nonresponse)
    if domain.exact:
        return Measured(se, estimate, estimate, naive, df)
    if not domain.measurable:
        # One cluster cannot differ from its own mean, and a 0 would read as certainty.
        if (spread.mean and domain.n_clusters == 1) or variance <= _NOISE * estimate**2:
            se = naive = np.nan
        return Measured(se, np.nan, np.nan, naive, df)
    if spread.mean and df < _FEW_DF:
        variance = max(
            variance,
            design.variance(spread.weighted * domain.inflation, spread.below[1]) + restored,
        )
    tail = (1 - level) / 2
    if spread.binary:
        low, high = _bounded(domain, spread, variance, df, tail)
    else:
        half = student(df, tail) * np.sqrt(variance)
        low = estimate - half
        high = estimate + half
    return Measured(se, low, high, naive, df)


def student(df: int, tail: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(df, 1 - tail))


def _bounded(
    domain: Domain, spread: Spread, variance: float, df: int, tail: float
) -> tuple[float, float]:
    """Korn and Graubard (1998): Clopper and Pearson's interval at the effective sample size.

    Where the domain's size is itself estimated a count has no ceiling, and takes the Poisson limit.
    """
    from scipy.special import betaincinv, gammaincinv

    estimate = spread.estimate
    whole = 1.0 if spread.mean else domain.size
    discount = (student(len(domain.rows) - 1, tail) / student(df, tail)) ** 2
    p = estimate / whole
    relative = variance / whole**2
    if not spread.mean and not domain.size_is_fixed and p > 0 and relative > _NOISE:
        x = p**2 / relative * discount
        low, high = gammaincinv([x, x + 1], [tail, 1 - tail]) * estimate / x
        return min(low, estimate), max(high, estimate)
    # Where all rows agree the variance is no guide, so the weights alone give the size.
    varies = 0 < p < 1 and relative > _NOISE
    n = (p * (1 - p) / relative if varies else domain.effective_size) * discount
    low = betaincinv(n * p, n * (1 - p) + 1, tail) if p > 0 else 0.0
    high = betaincinv(n * p + 1, n * (1 - p), 1 - tail) if p < 1 else 1.0
    return min(whole * low, estimate), max(whole * high, estimate)
