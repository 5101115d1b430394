"""The frontier of one class: the lotteries between keeping ψ and the best single draw.

    minimise    Σ_s p_s ‖gap(s) - gap(ψ)‖²  +  price · departure
    departure = Σ_j d_j ½ Σ_i |Σ_s p_s [s gives j donor i] - ψ_ij|

The departure is the weighted share of recipients whose donor must change to turn a draw that
follows ψ into one of the lottery's. Every way of drawing donors is some lottery, so none does
better than the optimum. The prices fall, and each starts from the LP that the last one left.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bknn_opt._selection.lottery import (
    ColumnGeneration,
    Lottery,
    LotterySampler,
    independent_cost,
)
from bknn_opt._selection.sampling import OPERATIONS
from bknn_opt._selection.swaps import descend

_BATCH = 8  # draws that descend between two counts of the work
_LEAST_UNIT = 1e-4  # of cost in the LP, as a share of the widest cell's
_SAME = 1e-8  # as a share of the cost of independent draws; a smaller gain may be rounding


class Point(NamedTuple):
    """What one lottery gives, summed over its draws."""

    departure: float
    squared_gap: float
    imbalance: float  # the mean of the largest standardised gap
    variance: np.ndarray  # (targets,) of each total
    bias: np.ndarray
    proved: bool  # that no lottery does better at its price


def point_of(sampler: LotterySampler, weights: np.ndarray, lottery: Lottery) -> Point:
    chances = lottery.chances
    apart = np.abs(lottery.marginals(sampler.phi.shape[1]) - sampler.phi).sum(axis=1)
    totals = lottery.sums(sampler.y)
    bias = np.einsum("s,st->t", chances, totals)
    return Point(
        departure=float((weights * apart).sum() / 2),
        squared_gap=lottery.cost(sampler.v),
        imbalance=float((chances * sampler.largest_gaps(lottery)).sum()),
        variance=np.einsum("s,st->t", chances, (totals - bias) ** 2),
        bias=bias,
        proved=lottery.proved,
    )


def sweep(
    sampler: LotterySampler,
    weights: np.ndarray,
    start: Point,
    prices: np.ndarray,
    work_limit: float,
    in_time: Callable[[], bool],
) -> tuple[list[Point], int]:
    """The best point found for each price, and for how many prices the LP was solved.

    `weights` are the recipients' d, which sum to 1. `start` follows ψ. The sweep ends early if it
    is no longer `in_time`.
    """
    # Where ψ is all but one draw, that cost is too small a unit for the other draws' costs.
    widest = (sampler.v[sampler.phi > 0] ** 2).max()
    unit = max(independent_cost(sampler.phi, sampler.v), _LEAST_UNIT * widest)
    v = np.ascontiguousarray(sampler.v / np.sqrt(unit))
    work = work_limit * OPERATIONS
    # A large LP may not get far in the work, and then this point is the better end of the curve.
    descended, spent = _descended(sampler.lottery, sampler.phi, v, work / 3)
    points = [start]
    proofs = np.zeros(len(prices), np.bool_)
    rng = np.random.default_rng(0)
    generation = ColumnGeneration(sampler.phi, v, sampler.lottery, rng, weights)
    for n, price in enumerate(prices):
        if not in_time():
            break
        generation.set_price(price / unit)
        lottery = generation.best((work - spent) / len(prices))
        proofs[n] = lottery.proved
        if len(lottery.draws):
            points.append(point_of(sampler, weights, lottery))
    solved = len(points) - 1
    points.append(point_of(sampler, weights, descended))

    # Without proof, one price's point may be better at another. Among equals the first is taken.
    departures = np.array([each.departure for each in points])
    squared_gaps = np.array([each.squared_gap for each in points])
    best = []
    for price, proved in zip(prices, proofs, strict=True):
        costs = squared_gaps + price * departures
        first = int(np.argmax(costs <= costs.min() + _SAME * unit))
        best.append(points[first]._replace(proved=bool(proved or costs[first] <= _SAME * unit)))
    return best, solved


def _descended(
    lottery: Lottery, psi: np.ndarray, v: np.ndarray, work: float
) -> tuple[Lottery, float]:
    """The lottery after swaps have shortened each draw's gap, the costliest draws first, without
    regard to ψ; and the operations that this took."""
    costs = lottery.chances * (lottery.sums(v) ** 2).sum(axis=1)
    order = np.argsort(-costs, kind="stable")
    draws = lottery.draws[order]
    free = np.where(psi > 0, 0.0, -np.inf)
    spent = 0
    for first in range(0, len(draws), _BATCH):
        if spent < work:
            spent += descend(v, free, draws[first : first + _BATCH])
    return Lottery(draws, lottery.chances[order]), spent


def is_balanced(sampler: LotterySampler) -> bool:
    """Whether the lottery leaves no gap, so that to depart from ψ gains nothing."""
    return sampler.lottery.cost(sampler.v) <= _SAME * independent_cost(sampler.phi, sampler.v)
