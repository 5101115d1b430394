"""The integer program of exact selection, in OR-Tools CP-SAT. It is not in the paper.

    minimise    the number of donors changed, then Σ -(log ψ_ij + Gumbel noise) over new donors
    subject to  Σ_i φ_ij = 1                            equation (3)
                |Σ_j d_j Σ_i φ_ij a_ijq| ≤ limit        equation (8), to within the limit
                φ_ij = 0 where ψ_ij = 0
                Σ_j φ_ij ≤ c                            under a cap

The largest log ψ_ij plus Gumbel noise picks donor i with probability ψ_ij, so ties between equally
short repairs lean the way of ψ. CP-SAT knows only whole numbers, so gaps are counted in ticks: a
unit so small that rounding every recipient to it moves the gap by less than counts as balanced.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bknn_opt._problem import BALANCED, Cap, Cells, at_slots

_POINTS = 20  # of cost for each unit of log ψ, which tells apart probabilities 5% apart
_MAX_TIE_BREAK = 50  # in units of log ψ; so that one change can outweigh all tie-breaks
_MAX_DECIMALS = 3  # amounts with more are treated as real numbers
_MIN_SIZE = 1e4  # ticks in a whole unit, so that rounding its size errs by under 1 in 10,000
_OFF_WHOLE = 0.25  # ticks by which a value may miss a whole unit: less than rounding would move it
# The work of building and loading a model, which CP-SAT's own limit leaves out.
_SETUP = 0.003
_SETUP_A_CELL = 2e-5


class Program:
    """The draw `slots`, of which the `free` recipients may change, in whole numbers.

    Each column has `steps`, one for each cell, and a `size`: its gap is size · Σ steps φ ticks.
    A solve returns CP-SAT's status and the slots. `work` caps its effort, and it starts at `hint`.
    """

    def __init__(
        self,
        cells: Cells,
        psi: np.ndarray,
        slots: np.ndarray,
        free: np.ndarray,
        rng: np.random.Generator,
        cap: Cap | None = None,
    ) -> None:
        self._slots = slots
        self._seed = int(rng.integers(2**31))
        # Each cell of the program, by its recipient's place among the free and its own in the list.
        self._group, self._slot = np.nonzero(psi[free] > 0)
        self._recipient = j = free[self._group]
        self._tick = BALANCED / 2 / (len(free) + 1)
        self._setup = _SETUP + _SETUP_A_CELL * len(j)
        self._slack = len(free) + 1
        donors = cells.donors[j, self._slot]
        drawn = at_slots(cells.donors, slots)

        weights = cells.d / cells.d.min()
        counted = cells.unit != 0
        terms = np.where(counted, weights[:, None] * (cells.x[drawn] - cells.own), 0)
        terms[free] = 0
        changes = np.where(counted[j], cells.x[donors] - cells.own[j], 0)
        # One line a cell, and a last one for the recipients that are not free.
        values = np.vstack([weights[j, None] * changes, terms.sum(axis=0)])
        ticks = cells.unit.max(axis=0) / weights.sum() / self._tick
        self._columns = [_whole_numbers(values[:, s], ticks[s]) for s in np.flatnonzero(ticks)]

        noise = np.log(psi[j, self._slot]) + rng.gumbel(size=len(j))
        tie_break = np.rint(_POINTS * np.minimum(noise.max(initial=0) - noise, _MAX_TIE_BREAK))
        change = (_POINTS * _MAX_TIE_BREAK + 1) * len(free)
        self._cost = np.where(self._slot == slots[j], 0, change + tie_break.astype(np.int64))

        # For each donor that could be overloaded, its cells and how many of them may be taken.
        self._loads: list[tuple[np.ndarray, int]] = []
        if cap is not None:
            room = cap.limit - cap.loads(np.delete(drawn, free), None, len(cells.x))
            for donor in np.flatnonzero(cap.loads(donors, None, len(cells.x)) > room):
                self._loads.append((np.flatnonzero(cap.identify(donors) == donor), room[donor]))

    def fewest_changes(
        self, limit: int, work: float, hint: np.ndarray | None = None
    ) -> tuple[str, np.ndarray | None]:
        """The program above: the cheapest draw whose every gap is within `limit` ticks."""
        if work < self._setup:
            return "UNKNOWN", None
        model, phi, gaps, cost = self._model(hint)
        for gap, (_, size) in zip(gaps, self._columns, strict=True):
            model.add_linear_constraint(gap, -int(limit / size), int(limit / size))
        model.minimize(cost)
        return self._solve(model, phi, work)

    def smallest_gap(self, work: float, hint: np.ndarray) -> tuple[str, np.ndarray | None]:
        """The draw whose largest |gap| is least, however many donors that changes."""
        if work < self._setup:
            return "UNKNOWN", None
        model, phi, gaps, _ = self._model(hint)
        largest = model.new_int_var(0, 2 * self.largest_gap(hint), "largest")
        for gap, (_, size) in zip(gaps, self._columns, strict=True):
            model.add(gap * round(size) <= largest)
            model.add(gap * round(size) >= -largest)
        model.minimize(largest)
        return self._solve(model, phi, work)

    def _model(self, hint: np.ndarray | None) -> tuple[Any, list[Any], list[Any], Any]:
        """The model with equation (3) and any cap; its φ, gaps and cost."""
        from ortools.sat.python import cp_model

        model = cp_model.CpModel()
        phi = [model.new_bool_var("") for _ in self._slot]
        for group in np.unique(self._group):
            model.add_exactly_one(phi[cell] for cell in np.flatnonzero(self._group == group))
        for places, room in self._loads:
            model.add(sum(phi[cell] for cell in places) <= int(room))
        if hint is not None:
            for cell, taken in zip(phi, self._slot == hint[self._recipient], strict=True):
                model.add_hint(cell, bool(taken))
        total = cp_model.LinearExpr.weighted_sum
        gaps = [total(phi, steps[:-1].tolist()) + int(steps[-1]) for steps, _ in self._columns]
        return model, phi, gaps, total(phi, self._cost.tolist())

    @property
    def in_whole_numbers(self) -> bool:
        return all(size > 1 for _, size in self._columns)

    def limit(self, tolerance: float) -> int:
        """The tolerance in ticks, with one to spare for each rounded term."""
        return int(tolerance / self._tick) + self._slack

    def largest_gap(self, slots: np.ndarray) -> int:
        """A limit, in ticks, that these slots meet."""
        taken = np.append(self._slot == slots[self._recipient], True)
        return max(round(abs(int(steps[taken].sum())) * size) for steps, size in self._columns) + 1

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
        slots[self._recipient[taken]] = self._slot[taken]
        return status, slots


def _whole_numbers(values: np.ndarray, ticks: float) -> tuple[np.ndarray, float]:
    """Whole numbers for a column, and the ticks that one of them is worth.

    Counts and amounts with a few decimals keep their own small integers, which solve far faster.
    """
    for decimals in range(_MAX_DECIMALS + 1):
        scaled = values * 10**decimals
        size = ticks / 10**decimals
        if size >= _MIN_SIZE and np.abs(scaled - np.rint(scaled)).max() * size < _OFF_WHOLE:
            return np.rint(scaled).astype(np.int64), size
    return np.rint(values * ticks).astype(np.int64), 1.0
