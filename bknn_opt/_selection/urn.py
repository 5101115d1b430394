"""What donors are drawn from, and what a draw leaves on record."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._problem import Problem, at_slots
from bknn_opt._selection.cube import Draw


class Targets(NamedTuple):
    """The numeric targets of one class."""

    y: np.ndarray  # (values, targets), with 0 in the gaps
    weight: np.ndarray  # (n_m, targets) d_j where j lacks the target, else 0
    at: np.ndarray  # (n_m, k) each cell's row of y: its donor's, unless the values are computed

    def of(self, members: np.ndarray) -> Targets:
        return Targets(self.y, self.weight[members], self.at[members])


class Odds(NamedTuple):
    """What a lottery gives, summed over its draws."""

    draws: int
    imbalance: float  # the mean of the largest standardised gap
    chance: float  # that this gap is within the tolerance
    cost: float  # what the lottery minimises
    proved: bool
    exact: bool  # false if it only lands a flight, and so differs from draw to draw


@dataclass(frozen=True)
class Selected:
    draw: Draw  # the variance describes the draw before any repair
    method: str  # "cube", "lottery", "exact" or "independent"
    gap_before: float  # the largest standardised gap
    gap_after: float
    changed: int = 0
    outcome: str | None = None  # of the integer program, if it was called for
    proved: bool | None = None
    before: np.ndarray | None = None  # the slots before a repair
    odds: Odds | None = None


class Urn(NamedTuple):
    """What one class's donors are drawn from."""

    problem: Problem
    donors: np.ndarray  # (n_m, k)
    psi: np.ndarray
    targets: Targets
    kept: Problem  # the problem, with any further columns that the cube balances
    parts: tuple[Urn, ...] = ()  # the classes, if this is the whole
    prepared: Any = None  # what the method made once, for every draw

    def gap(self, slots: np.ndarray) -> float:
        return self.problem.largest_gap(at_slots(self.donors, slots))

    def selected(self, draw: Draw, method: str, odds: Odds | None = None) -> Selected:
        return Selected(draw, method, gap := self.gap(draw.slots), gap, odds=odds)

    def split(self, whole: Selected) -> list[Selected]:
        """The whole's draw, class by class. Its variance stays with the whole."""
        found, start, draw = [], 0, whole.draw
        pooled = np.zeros(len(draw.slots), np.bool_)
        pooled[[] if draw.pooled is None else draw.pooled] = True
        for part in self.parts:
            span = slice(start, start := start + len(part.psi))
            slots, before = (
                draw.slots[span],
                (draw.slots if whole.before is None else whole.before)[span],
            )
            own = Draw(
                slots, 0 * draw.flight, 0 * draw.flight, int(pooled[span].sum()), draw.dropped
            )
            gaps, changed = (part.gap(before), part.gap(slots)), int((slots != before).sum())
            found.append(Selected(own, whole.method, *gaps, changed, whole.outcome, whole.proved))
        return found
