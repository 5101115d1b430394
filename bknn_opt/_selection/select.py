"""Draw one class's donors by the method that was asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bknn_opt._compute.parallel import on_threads
from bknn_opt._compute.progress import track
from bknn_opt._compute.random import substream
from bknn_opt._problem import Problem, at_slots
from bknn_opt._selection.cube import Cube, Draw
from bknn_opt._selection.exact import repair

# "auto" tries every small class unasked, so it gets this share of the work limit.
_AUTO_SHARE = 0.1


@dataclass(frozen=True)
class Settings:
    selection: str = "auto"
    tolerance: float = 1e-3
    landing: str = "lp"
    exact_limit: int = 30
    work_limit: float = 2.0

    def repairs(self, n_m: int) -> bool:
        """Whether the cube's draw for so many recipients goes on to exact selection."""
        return self.selection == "exact" or (self.selection == "auto" and n_m <= self.exact_limit)


class Targets(NamedTuple):
    """The numeric targets of one class."""

    y: np.ndarray  # (n, targets), with 0 in the gaps
    weight: np.ndarray  # (n_m, targets) d_j where j lacks the target, else 0


@dataclass(frozen=True)
class Selected:
    draw: Draw  # the variance describes the draw before any repair
    method: str  # "cube", "exact" or "independent"
    gap_before: float  # the largest standardised gap
    gap_after: float
    changed: int = 0
    outcome: str | None = None  # of the integer program, if it was called for
    proved: bool | None = None


def select(
    problem: Problem,
    donors: np.ndarray,
    psi: np.ndarray,
    targets: Targets,
    settings: Settings,
    seeds: Sequence[int],
) -> list[Selected]:
    """One draw for each seed."""

    def gap(slots: np.ndarray) -> float:
        return problem.largest_gap(at_slots(donors, slots))

    def drawn(draw: Draw, method: str) -> Selected:
        size = gap(draw.slots)
        return Selected(draw, method, size, size)

    def repaired(cube: Selected, seed: int) -> Selected:
        asked = settings.selection == "exact"
        fixed = repair(
            problem,
            donors,
            psi,
            cube.draw.slots,
            tolerance=settings.tolerance,
            work_limit=settings.work_limit * (1 if asked else _AUTO_SHARE),
            best_effort=asked,
            seed=substream(seed, "repair"),
        )
        changed = int((fixed.slots != cube.draw.slots).sum())
        return replace(
            cube,
            draw=cube.draw._replace(slots=fixed.slots),
            method="exact" if asked or changed else "cube",
            gap_after=gap(fixed.slots),
            changed=changed,
            outcome=fixed.outcome,
            proved=fixed.proved,
        )

    if settings.selection == "independent":
        return [drawn(draw, "independent") for draw in _independent(donors, psi, targets, seeds)]
    sampler = Cube(problem.cells(donors), psi, *targets)
    draws = [
        drawn(sampler.draw(seed, settings.landing), "cube")
        for seed in track(seeds, len(seeds), "Drawing")
    ]
    if settings.repairs(len(psi)):
        return on_threads(lambda n: repaired(draws[n], seeds[n]), range(len(seeds)), "Repairing")
    return draws


def _independent(
    donors: np.ndarray, psi: np.ndarray, targets: Targets, seeds: Sequence[int]
) -> list[Draw]:
    """Each donor on its own. The variance is known exactly, and none of it is rounding."""
    y = targets.y[donors]
    deviations = y - np.einsum("jc,jct->jt", psi, y)[:, None]
    variance = np.einsum("jt,jc,jct->t", targets.weight**2, psi, deviations**2)
    cumulative = psi.cumsum(axis=1)
    cumulative /= cumulative[:, -1:]
    tickets = (np.random.default_rng(seed).random((len(psi), 1)) for seed in seeds)
    return [Draw((cumulative <= each).sum(axis=1), variance, 0 * variance) for each in tickets]
