"""The integer program of exact selection, in OR-Tools CP-SAT.

minimise    the number of donors changed, then Σ_j -(log psi_ij + Gumbel noise)
subject to  Σ_i phi_ij = 1,   |Σ_j d_j Σ_i phi_ij a_ijq| ≤ limit,   phi_ij = 0 where psi_ij = 0
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bknn_opt._problem import BALANCED, Problem, at_slots


class Program:
    """The draw `slots`, of which the `free` recipients may change, in whole numbers.

    Column q's gap is `size[q]` · Σ `steps[q]` ticks. A solve returns CP-SAT's status and the slots.
    """

    def __init__(
        self,
        problem: Problem,
        donors: np.ndarray,
        psi: np.ndarray,
        slots: np.ndarray,
        free: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._slots, self._seed = slots, int(rng.integers(2**31))
        self._group, self._slot = np.nonzero(psi[free] > 0)
        self._owner = j = free[self._group]
        kept = self._slot == slots[j]

        # Rounding each recipient to a tick moves the gap by less than what counts as balanced.
        self._tick, self._slack = BALANCED / 2 / (len(free) + 1), len(free) + 1
        weights = problem.d / problem.d.min()
        drawn = at_slots(donors, slots)
        terms = weights[:, None] * (problem.x[drawn] - problem.own) * problem.mask
        terms[free] = 0
        cells = (problem.x[donors[j, self._slot]] - problem.own[j]) * problem.mask[j]
        # One line a cell, and a last one for the recipients that are not free.
        values = np.vstack([weights[j, None] * cells, terms.sum(axis=0)])
        ticks = problem.scale / weights.sum() / self._tick
        columns = [_whole_numbers(values[:, s], ticks[s]) for s in np.flatnonzero(ticks)]
        self._steps, self._size = [c[0] for c in columns], [c[1] for c in columns]

        noise = np.log(psi[j, self._slot]) + rng.gumbel(size=len(j))
        dislike = np.rint(20 * np.minimum(noise.max(initial=0) - noise, 50)).astype(np.int64)
        self._cost = np.where(kept, 0, 1001 * len(free) + dislike)

    def limit(self, tolerance: float) -> int:
        return int(tolerance / self._tick) + self._slack

    def largest_gap(self, slots: np.ndarray) -> int:
        taken = np.append(self._slot == slots[self._owner], True)
        pairs = zip(self._steps, self._size, strict=True)
        return max(round(abs(int(steps[taken].sum())) * size) for steps, size in pairs) + 1

    def out_of_range(self, tolerance: float) -> bool:
        """A quick proof, which spares loading the solver: one column cannot get near zero."""
        firsts = np.flatnonzero(np.diff(self._group, prepend=-1))
        for steps, size in zip(self._steps, self._size, strict=True):
            low = np.minimum.reduceat(steps[:-1], firsts).sum() + steps[-1]
            high = np.maximum.reduceat(steps[:-1], firsts).sum() + steps[-1]
            if max(low, -high) * size > self.limit(tolerance):
                return True
        return False

    def fewest_changes(
        self, limit: int, work: float, hint: np.ndarray | None = None
    ) -> tuple[str, np.ndarray | None]:
        model, phi, gaps = self._model(hint)
        for gap, size in zip(gaps, self._size, strict=True):
            model.add_linear_constraint(gap, -int(limit / size), int(limit / size))
        model.minimize(_weighted(phi, self._cost))
        return self._solve(model, phi, work)

    def smallest_gap(self, work: float, hint: np.ndarray) -> tuple[str, np.ndarray | None]:
        model, phi, gaps = self._model(hint)
        largest = model.new_int_var(0, 2 * self.largest_gap(hint), "largest")
        for gap, size in zip(gaps, self._size, strict=True):
            model.add(gap * round(size) <= largest)
            model.add(gap * round(size) >= -largest)
        model.minimize(largest)
        return self._solve(model, phi, work)

    def _model(self, hint: np.ndarray | None) -> tuple[Any, list[Any], list[Any]]:
        from ortools.sat.python import cp_model

        model = cp_model.CpModel()
        phi = [model.new_bool_var("") for _ in self._slot]
        for group in np.unique(self._group):
            model.add_exactly_one(phi[cell] for cell in np.flatnonzero(self._group == group))
        if hint is not None:
            for cell, taken in zip(phi, self._slot == hint[self._owner], strict=True):
                model.add_hint(cell, bool(taken))
        return model, phi, [_weighted(phi, steps[:-1]) + int(steps[-1]) for steps in self._steps]

    def _solve(self, model: Any, phi: list[Any], work: float) -> tuple[str, np.ndarray | None]:
        from ortools.sat.python import cp_model

        solver = cp_model.CpSolver()
        # One worker and a limit counted in operations, not seconds, make a seed reproduce.
        solver.parameters.num_workers = 1
        solver.parameters.max_deterministic_time = work
        solver.parameters.random_seed = self._seed
        # On programs this small, cuts and a long presolve cost more than they save.
        solver.parameters.max_num_cuts = 0
        solver.parameters.cp_model_probing_level = 0
        solver.parameters.symmetry_level = 0
        solver.parameters.max_presolve_iterations = 1
        solver.parameters.catch_sigint_signal = False
        # Python handles Ctrl-C only between its own steps, so the solver needs another thread.
        with ThreadPoolExecutor(1) as pool:
            try:
                status = solver.status_name(pool.submit(solver.solve, model).result())
            except RuntimeError:
                return "FAILED", None
            finally:
                solver.stop_search()
        if status not in ("OPTIMAL", "FEASIBLE"):
            return status, None
        taken = np.array([solver.boolean_value(cell) for cell in phi], dtype=bool)
        slots = self._slots.copy()
        slots[self._owner[taken]] = self._slot[taken]
        return status, slots


def _whole_numbers(values: np.ndarray, ticks: float) -> tuple[np.ndarray, float]:
    """Whole numbers for a column, and the ticks that one of them is worth.

    Counts and amounts with a few decimals keep their own small integers, which solve far faster.
    """
    for decimals in range(4):
        scaled, size = values * 10**decimals, ticks / 10**decimals
        if size >= 1e4 and np.abs(scaled - np.rint(scaled)).max() * size < 0.25:
            return np.rint(scaled).astype(np.int64), size
    return np.rint(values * ticks).astype(np.int64), 1.0


def _weighted(phi: list[Any], coefficients: np.ndarray) -> Any:
    from ortools.sat.python import cp_model

    return cp_model.LinearExpr.weighted_sum(phi, coefficients.tolist())
