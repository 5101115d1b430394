"""The ways to draw one donor for each recipient from ψ. Each owns the options that it uses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bknn_opt._compute.parallel import on_threads
from bknn_opt._compute.progress import track
from bknn_opt._compute.random import substream
from bknn_opt._selection.capped import CappedRounding
from bknn_opt._selection.cube import Cube, PooledCube, cube_for
from bknn_opt._selection.exact import repair
from bknn_opt._selection.lottery import LotterySampler
from bknn_opt._selection.sampling import Draw, SamplingProblem, Selected, independent_draws

Sampler = Callable[[int], Selected]  # makes one draw from a seed


@dataclass(frozen=True)
class Method(ABC):
    """Its fields are options of a step, under the same names."""

    balances: ClassVar[bool] = True  # whether one draw keeps the totals, and not only their mean
    insists: ClassVar[bool] = False  # whether to miss the tolerance is worth a warning

    def keeps_psi(self, n_m: int, capped: bool = False) -> bool:
        """Whether each donor is drawn with probability ψ, in a class of so many recipients."""
        return True

    def preparation(self) -> Hashable | None:
        """Equal for methods that can share what `prepare` makes; None if it makes nothing."""
        return None

    def prepare(self, problem: SamplingProblem) -> Any:
        return None

    @abstractmethod
    def sampler(self, problem: SamplingProblem) -> Sampler:
        """A function that draws without regard to any cap, which `draw` takes care of."""

    def draw(self, problem: SamplingProblem, seeds: Sequence[int]) -> list[Selected]:
        """One draw for each seed. Under a cap, the sampler tosses the coins of the rounding."""
        if problem.cap_can_break:
            sample: Sampler = CappedRounding(problem, self.sampler).draw
        else:
            sample = self.sampler(problem)
        return [sample(seed) for seed in track(seeds, len(seeds), "Drawing")]


class Independent(Method):
    """Each donor on its own. The variance is known exactly, and none of it is rounding."""

    balances = False

    def sampler(self, problem: SamplingProblem) -> Sampler:
        psi = problem.psi
        y = problem.targets.y[problem.targets.at]
        deviations = y - np.einsum("jc,jct->jt", psi, y)[:, None]
        variance = np.einsum("jt,jc,jct->t", problem.targets.weight**2, psi, deviations**2)
        slots = independent_draws(psi)

        def sample(seed: int) -> Selected:
            draw = Draw(slots(seed), variance, np.zeros_like(variance))
            return problem.selected(draw, "independent")

        return sample


@dataclass(frozen=True)
class ByLottery(Method):
    """One lottery over whole draws. A large class flies first, and a lottery lands the rest."""

    tolerance: float
    exact_limit: int
    work_limit: float

    landing_share: ClassVar[float] = 0.05  # of the work, for a lottery that serves one draw

    def preparation(self) -> Hashable:
        return replace(self, tolerance=0)

    def prepare(self, problem: SamplingProblem) -> LotterySampler | None:
        if problem.classes or problem.cap_can_break or len(problem.psi) > self.exact_limit:
            return None
        return LotterySampler(problem, np.arange(len(problem.psi)), problem.psi, self.work_limit)

    def sampler(self, problem: SamplingProblem) -> Sampler:
        if problem.prepared is None:
            return partial(self._after_flight, problem, cube_for(problem))
        lottery = problem.prepared
        summary = lottery.summary(self.tolerance, exact=True)
        none = np.zeros(problem.targets.y.shape[1])
        start = Draw(np.zeros(len(problem.psi), np.int64), none, none)
        return lambda seed: problem.selected(lottery.land(start, seed), "lottery", summary)

    def _after_flight(
        self, problem: SamplingProblem, cube: Cube | PooledCube, seed: int
    ) -> Selected:
        flown, members, phi = cube.until(seed, self.exact_limit)
        if not len(members):  # one decided recipient makes a lottery of one draw
            members = np.zeros(1, np.int64)
            phi = np.eye(problem.psi.shape[1])[flown.slots[:1]]
        lottery = LotterySampler(problem, members, phi, self.work_limit * self.landing_share)
        draw = lottery.land(flown, substream(seed, "ticket"))
        return problem.selected(draw, "lottery", lottery.summary(self.tolerance, exact=False))


@dataclass(frozen=True)
class ByCube(Method):
    """The cube method: follows ψ, and balances up to rounding."""

    landing: str

    def sampler(self, problem: SamplingProblem) -> Sampler:
        cube = cube_for(problem)
        return lambda seed: problem.selected(cube.draw(seed, self.landing), "cube")


@dataclass(frozen=True)
class Exact(ByCube):
    """The cube's draw, with as few donors changed as it takes to meet a tolerance."""

    tolerance: float
    work_limit: float

    insists: ClassVar[bool] = True
    work_share: ClassVar[float] = 1.0

    def keeps_psi(self, n_m: int, capped: bool = False) -> bool:
        return False

    def draw(self, problem: SamplingProblem, seeds: Sequence[int]) -> list[Selected]:
        draws = super().draw(problem, seeds)
        if self.keeps_psi(len(problem.psi), problem.cap is not None):
            return draws
        pairs = list(zip(draws, seeds, strict=True))
        return on_threads(lambda pair: self._repaired(problem, *pair), pairs, "Repairing")

    def _repaired(self, problem: SamplingProblem, cube: Selected, seed: int) -> Selected:
        before = cube.draw.slots
        fixed = repair(
            problem.cells,
            problem.psi,
            before,
            cap=problem.cap,
            tolerance=self.tolerance,
            work_limit=self.work_limit * self.work_share,
            best_effort=self.insists,
            seed=substream(seed, "repair"),
        )
        changed = int((fixed.slots != before).sum())
        return Selected(
            cube.draw._replace(slots=fixed.slots),
            "exact" if self.insists or changed else "cube",
            gap_before=cube.gap_before,
            gap_after=problem.cells.largest_gap(fixed.slots),
            changed=changed,
            outcome=fixed.outcome,
            proved=fixed.proved,
            before=before,
        )


@dataclass(frozen=True)
class Auto(Exact):
    """Exact selection in small classes, kept only where it meets the tolerance."""

    exact_limit: int

    insists = False
    work_share = 0.1  # it tries every small class unasked

    def keeps_psi(self, n_m: int, capped: bool = False) -> bool:
        """Under a cap it never repairs: only selection="exact" does."""
        return capped or n_m > self.exact_limit


_METHODS: dict[str, Any] = {
    "auto": Auto,
    "cube": ByCube,
    "exact": Exact,
    "independent": Independent,
    "lottery": ByLottery,
}


def method_of(step: Any) -> Method:
    """The method that a `Step` names, with the options that it uses."""
    kind = _METHODS[step.selection]
    return kind(**{each.name: getattr(step, each.name) for each in fields(kind)})
