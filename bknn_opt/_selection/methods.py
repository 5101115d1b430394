"""The ways to draw one donor for each recipient from ψ. Each owns the options that it uses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bknn_opt._compute.parallel import on_threads
from bknn_opt._compute.progress import track
from bknn_opt._compute.random import substream
from bknn_opt._selection.booth import Booth
from bknn_opt._selection.capped import Capped
from bknn_opt._selection.cube import Cube, Draw
from bknn_opt._selection.exact import repair
from bknn_opt._selection.pooled import Pooled
from bknn_opt._selection.urn import Selected, Urn

if TYPE_CHECKING:
    from bknn_opt._step import Step


@dataclass(frozen=True)
class Method(ABC):
    """Its fields are options of a step, under the same names."""

    balances: ClassVar[bool] = True  # whether one draw keeps the totals, and not only their mean
    insists: ClassVar[bool] = False  # whether it promised the tolerance

    def keeps_psi(self, n_m: int) -> bool:
        """Whether each donor is drawn with probability ψ, in a class of so many recipients."""
        return True

    def preparation(self) -> Hashable | None:
        """Equal for methods that can share what `prepare` makes; None if it makes nothing."""
        return None

    def prepare(self, urn: Urn) -> Any:
        return None

    @abstractmethod
    def draw(self, urn: Urn, seeds: Sequence[int]) -> list[Selected]:
        """One draw for each seed."""


class Independent(Method):
    """Each donor on its own. The variance is known exactly, and none of it is rounding."""

    balances = False

    def draw(self, urn: Urn, seeds: Sequence[int]) -> list[Selected]:
        psi, y = urn.psi, urn.targets.y[urn.targets.at]
        deviations = y - np.einsum("jc,jct->jt", psi, y)[:, None]
        variance = np.einsum("jt,jc,jct->t", urn.targets.weight**2, psi, deviations**2)
        cumulative = psi.cumsum(axis=1)
        cumulative /= cumulative[:, -1:]
        tickets = (np.random.default_rng(seed).random((len(psi), 1)) for seed in seeds)
        draws = (Draw((cumulative <= each).sum(axis=1), variance, 0 * variance) for each in tickets)
        return [urn.selected(draw, "independent") for draw in draws]


def _cube(urn: Urn) -> Cube | Pooled:
    return Pooled(urn) if urn.parts else Cube(urn.kept.cells(urn.donors), urn.psi, *urn.targets)


@dataclass(frozen=True)
class ByLottery(Method):
    """One lottery over whole draws. A large class flies first, and a lottery lands the rest."""

    tolerance: float
    exact_limit: int
    work_limit: float
    landing_share: ClassVar[float] = 0.05  # of the work, for a lottery that serves one draw

    def preparation(self) -> Hashable:
        return replace(self, tolerance=0)

    def prepare(self, urn: Urn) -> Booth | None:
        if urn.parts or len(urn.psi) > self.exact_limit:
            return None
        return Booth(urn, np.arange(len(urn.psi)), urn.psi, self.work_limit)

    def draw(self, urn: Urn, seeds: Sequence[int]) -> list[Selected]:
        if booth := urn.prepared:
            none, odds = np.zeros(urn.targets.y.shape[1]), booth.odds(self.tolerance, exact=True)
            start = Draw(np.zeros(len(urn.psi), np.int64), none, none)
            return [urn.selected(booth.land(start, seed), "lottery", odds) for seed in seeds]
        cube = _cube(urn)
        return [self._landed(urn, cube, seed) for seed in track(seeds, len(seeds), "Drawing")]

    def _landed(self, urn: Urn, cube: Cube | Pooled, seed: int) -> Selected:
        flown, members, phi = cube.until(seed, self.exact_limit)
        if not len(members):  # one decided recipient makes a lottery of one draw
            members, phi = np.zeros(1, np.int64), np.eye(urn.psi.shape[1])[flown.slots[:1]]
        booth = Booth(urn, members, phi, self.work_limit * self.landing_share)
        draw = booth.land(flown, substream(seed, "ticket"))
        return urn.selected(draw, "lottery", booth.odds(self.tolerance, exact=False))


@dataclass(frozen=True)
class ByCube(Method):
    """The cube method: follows ψ, and balances up to rounding."""

    landing: str

    def draw(self, urn: Urn, seeds: Sequence[int]) -> list[Selected]:
        cap, tracked = urn.problem.cap, track(seeds, len(seeds), "Drawing")
        # The cap cannot be broken if no donor is possible for more recipients than that.
        binds = cap and np.bincount(urn.donors[urn.psi > 0]).max() > cap
        cube = Capped(urn, cap) if cap and binds else _cube(urn)
        return [urn.selected(cube.draw(seed, self.landing), "cube") for seed in tracked]


@dataclass(frozen=True)
class Exact(ByCube):
    """The cube's draw, with as few donors changed as it takes to meet a tolerance."""

    tolerance: float
    work_limit: float
    insists: ClassVar[bool] = True
    work_share: ClassVar[float] = 1.0

    def keeps_psi(self, n_m: int) -> bool:
        return False

    def draw(self, urn: Urn, seeds: Sequence[int]) -> list[Selected]:
        draws = super().draw(urn, seeds)
        if self.keeps_psi(len(urn.psi)):
            return draws
        pairs = list(zip(draws, seeds, strict=True))
        return on_threads(lambda pair: self._repaired(urn, *pair), pairs, "Repairing")

    def _repaired(self, urn: Urn, cube: Selected, seed: int) -> Selected:
        fixed = repair(
            *urn[:3],
            cube.draw.slots,
            tolerance=self.tolerance,
            work_limit=self.work_limit * self.work_share,
            best_effort=self.insists,
            seed=substream(seed, "repair"),
        )
        changed = int((fixed.slots != cube.draw.slots).sum())
        draw, method = (
            cube.draw._replace(slots=fixed.slots),
            "exact" if self.insists or changed else "cube",
        )
        gaps = cube.gap_before, urn.gap(fixed.slots)
        return Selected(draw, method, *gaps, changed, fixed.outcome, fixed.proved, cube.draw.slots)


@dataclass(frozen=True)
class Auto(Exact):
    """Exact selection in small classes, kept only where it meets the tolerance."""

    exact_limit: int
    insists = False
    work_share = 0.1  # it tries every small class unasked

    def keeps_psi(self, n_m: int) -> bool:
        return n_m > self.exact_limit


_METHODS = {
    "auto": Auto,
    "cube": ByCube,
    "exact": Exact,
    "independent": Independent,
    "lottery": ByLottery,
}


def method_of(step: Step) -> Method:
    kind: Any = (
        ByCube if step.max_uses else _METHODS[step.selection]
    )  # a repair could break the cap
    return kind(**{each.name: getattr(step, each.name) for each in fields(kind)})
