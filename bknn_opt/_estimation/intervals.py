"""Standard errors and confidence intervals, from influence values and a domain of the design."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bknn_opt._estimation.design import Domain
from bknn_opt._estimation.influence import Influence

_FEW_DF = 30  # from here on, the correction for few clusters adds little
_NOISE = 1e-20  # a relative variance below this is only rounding


class Estimate(NamedTuple):
    value: float
    se: float
    low: float
    high: float
    naive_se: float
    df: int


def with_intervals(
    influence: Influence,
    domain: Domain,
    level: float,
    *,
    is_total: bool = False,
    binary: bool = False,
) -> Iterator[Estimate]:
    """An estimate for each term. `se` is the textbook's: only intervals allow for few clusters.

    Anything but a total is treated as a mean. `binary` marks a count or a share.
    """
    design = domain.design
    nonresponse = influence.nonresponse
    # The finite population correction shrinks this variance too, so that share is added back.
    # Sampling more of a population does not make a missing value any better known.
    restored = (design.row_fraction[:, None] * nonresponse).sum(axis=0)
    variances = design.variance(influence.values, influence.denominator) + restored
    naive_variances = design.variance(influence.naive, influence.naive_denominator)
    tail = (1 - level) / 2

    for term, value in enumerate(influence.estimate):
        if np.isnan(value):
            yield Estimate(value, np.nan, np.nan, np.nan, np.nan, 0)
            continue
        variance = variances[term]
        se = np.sqrt(variance)
        naive_se = np.sqrt(naive_variances[term])
        df = domain.degrees_of_freedom(variance, nonresponse[:, term])
        if domain.exact:
            low = high = value
        elif not domain.measurable:
            low = high = np.nan
            # One cluster cannot differ from its own mean, and a 0 would read as certainty.
            if (not is_total and domain.n_clusters == 1) or variance <= _NOISE * value**2:
                se = naive_se = np.nan
        else:
            if not is_total and df < _FEW_DF:
                inflated = (influence.values[:, term] * domain.inflation)[:, None]
                corrected = design.variance(inflated, influence.denominator).item()
                variance = max(variance, corrected + restored[term])
            if binary:
                low, high = _korn_graubard(value, variance, df, tail, domain, is_total)
            else:
                half = student(df, tail) * np.sqrt(variance)
                low = value - half
                high = value + half
        yield Estimate(value, se, low, high, naive_se, df)


def student(df: int, tail: float) -> float:
    """The value that Student's t exceeds with the probability `tail`."""
    from scipy.special import stdtrit

    return float(stdtrit(df, 1 - tail))


def _korn_graubard(
    value: float, variance: float, df: int, tail: float, domain: Domain, is_count: bool
) -> tuple[float, float]:
    """Korn and Graubard (1998): Clopper and Pearson's interval at the effective sample size.

    Where the domain's size is itself estimated a count has no ceiling, and takes the Poisson limit.
    """
    from scipy.special import betaincinv, gammaincinv

    whole = domain.size if is_count else 1.0
    discount = (student(len(domain.rows) - 1, tail) / student(df, tail)) ** 2
    p = value / whole
    p_variance = variance / whole**2
    if is_count and not domain.size_is_fixed and p > 0 and p_variance > _NOISE:
        x = p**2 / p_variance * discount
        low, high = gammaincinv([x, x + 1], [tail, 1 - tail]) * value / x
        return min(low, value), max(high, value)
    # Where all rows agree the variance is no guide, so the weights alone give the size.
    varies = 0 < p < 1 and p_variance > _NOISE
    n = (p * (1 - p) / p_variance if varies else domain.effective_size) * discount
    low = betaincinv(n * p, n * (1 - p) + 1, tail) if p > 0 else 0.0
    high = betaincinv(n * p + 1, n * (1 - p), 1 - tail) if p < 1 else 1.0
    return min(whole * low, value), max(whole * high, value)
