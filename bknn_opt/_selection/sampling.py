"""What donors are drawn from, and what a draw leaves on record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._problem import Cap, Cells

OPERATIONS = 1e9  # in one unit of `work_limit`, which is about a second


class Targets(NamedTuple):
    """The numeric targets, whose totals' variance a draw tracks. They do not steer it."""

    y: np.ndarray  # (values, targets), with 0 where they are missing
    weight: np.ndarray  # (n_m, targets) d_j where j lacks the target, else 0
    at: np.ndarray  # (n_m, k) each cell's row of y: its donor's, unless the values are computed

    def of(self, members: np.ndarray | slice) -> Targets:
        return Targets(self.y, self.weight[members], self.at[members])


class Draw(NamedTuple):
    slots: np.ndarray  # (n_m,) the chosen place in each list
    flight: np.ndarray  # (targets,) unbiased estimates of the two parts of the variance
    landing: np.ndarray
    landed: int = 0  # recipients still undecided after the flight
    dropped: int = 0  # balancing columns that the landing gave up
    pooled: np.ndarray | None = None  # the recipients that their class's flight left undecided


class LotterySummary(NamedTuple):
    """What a lottery gives, summed over its draws."""

    draws: int
    imbalance: float  # the mean of the largest standardised gap
    chance: float  # that this gap is within the tolerance
    cost: float  # what the lottery minimises
    proved: bool
    exact: bool  # false if it only lands a flight, and so differs from draw to draw


@dataclass(frozen=True)
class Selected:
    """A draw, with how it was made and how well it balances."""

    draw: Draw  # the variance describes the draw before any repair
    method: str  # "cube", "lottery", "exact" or "independent"
    gap_before: float  # the largest standardised gap, before and after any repair
    gap_after: float
    changed: int = 0
    outcome: str | None = None  # of the integer program, if it was called for
    proved: bool | None = None
    before: np.ndarray | None = None  # the slots before a repair
    lottery: LotterySummary | None = None


class SamplingProblem(NamedTuple):
    """One donor is to be drawn for each recipient, with the probabilities ψ."""

    cells: Cells  # their gaps are the ones that are reported and repaired
    psi: np.ndarray
    targets: Targets
    # The same cells with any further columns after those, whose totals a draw keeps as under ψ.
    extended: Cells
    classes: tuple[SamplingProblem, ...] = ()  # if several are drawn together
    cap: Cap | None = None
    prepared: Any = None  # what the method made once, for every draw

    def of(self, members: np.ndarray | slice, psi: np.ndarray) -> SamplingProblem:
        """Some of the recipients, with these probabilities."""
        targets = self.targets.of(members)
        return SamplingProblem(self.cells.of(members), psi, targets, self.extended.of(members))

    @property
    def cap_can_break(self) -> bool:
        """Whether some donor is possible for more recipients than it may serve."""
        if self.cap is None:
            return False
        possible = self.cells.donors[self.psi > 0]
        return bool(self.cap.loads(possible, None, len(self.cells.x)).max() > self.cap.limit)

    def selected(self, draw: Draw, method: str, lottery: LotterySummary | None = None) -> Selected:
        gap = self.cells.largest_gap(draw.slots)
        return Selected(draw, method, gap, gap, lottery=lottery)

    def by_class(self, whole: Selected) -> list[Selected]:
        """The draw of several classes, for each of them. Its variance stays with the whole."""
        draw = whole.draw
        before = draw.slots if whole.before is None else whole.before
        pooled = np.zeros(len(draw.slots), np.bool_)
        if draw.pooled is not None:
            pooled[draw.pooled] = True
        found = []
        start = 0
        for each in self.classes:
            span = slice(start, start + len(each.psi))
            start = span.stop
            slots = draw.slots[span]
            none = np.zeros_like(draw.flight)
            selected = Selected(
                Draw(slots, none, none, int(pooled[span].sum()), draw.dropped),
                whole.method,
                gap_before=each.cells.largest_gap(before[span]),
                gap_after=each.cells.largest_gap(slots),
                changed=int((slots != before[span]).sum()),
                outcome=whole.outcome,
                proved=whole.proved,
            )
            found.append(selected)
        return found


def independent_draws(psi: np.ndarray) -> Callable[[int], np.ndarray]:
    """From a seed, a slot for each recipient with the probabilities ψ, each on its own."""
    cumulative = psi.cumsum(axis=1)
    cumulative /= cumulative[:, -1:]

    def slots(seed: int) -> np.ndarray:
        uniforms = np.random.default_rng(seed).random((len(psi), 1))
        return (cumulative <= uniforms).sum(axis=1)

    return slots
