"""A lottery put to use: drawing from it, and the figures that follow from it by summation."""

from __future__ import annotations

import numpy as np

from bknn_opt._problem import BALANCED, Problem
from bknn_opt._selection.cube import Draw
from bknn_opt._selection.lottery import build
from bknn_opt._selection.urn import Odds, Urn


class Booth:
    """The lottery of some of an urn's recipients, who have the probabilities φ."""

    def __init__(self, urn: Urn, members: np.ndarray, phi: np.ndarray, work_limit: float) -> None:
        def strays(values: np.ndarray) -> np.ndarray:
            return values - np.einsum("jc,jcq->jq", phi, values)[:, None]

        def of(problem: Problem) -> np.ndarray:
            cells = problem.cells(urn.donors).of(members)
            return strays(cells.a() * cells.d[:, None, None])

        phi, kept = phi / phi.sum(axis=1, keepdims=True), of(urn.kept)
        self._members = members
        y = strays(urn.targets.y[urn.targets.at[members]] * urn.targets.weight[members, None])
        self.lottery = lottery = build(phi, kept, y, work_limit)
        totals = lottery.sums(y)
        self._variance = np.einsum("s,st->t", lottery.chances, totals**2)
        gaps = urn.problem.cells(urn.donors).gap(urn.psi) + lottery.sums(of(urn.problem))
        self._gaps, self._cost = np.abs(gaps).max(axis=1, initial=0), lottery.cost(kept)
        self._ends = lottery.chances.cumsum()

    def land(self, flown: Draw, seed: int) -> Draw:
        ticket = np.random.default_rng(seed).random() * self._ends[-1]
        slots = flown.slots.copy()
        slots[self._members] = self.lottery.draws[self._ends[:-1].searchsorted(ticket, "right")]
        return flown._replace(slots=slots, landing=self._variance, landed=len(self._members))

    def odds(self, tolerance: float, exact: bool) -> Odds:
        chances = self.lottery.chances
        met = min(float(chances[self._gaps <= max(tolerance, BALANCED)].sum()), 1.0)
        imbalance = float((chances * self._gaps).sum())
        return Odds(len(chances), imbalance, met, self._cost, self.lottery.proved, exact)
