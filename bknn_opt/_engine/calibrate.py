"""From the problem of one class, or of several tied together, to its k and ψ."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._engine.records import Record
from bknn_opt._feasibility import lp
from bknn_opt._feasibility.minimal_k import KSearch, bisect, paper_bound
from bknn_opt._feasibility.relax import relax
from bknn_opt._neighbours import Neighbours
from bknn_opt._probabilities import convex, newton, raking
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import Model, Problem
from bknn_opt._step import Step, largest_k, predicts
from bknn_opt._survey.groups import ActiveClass, Whole
from bknn_opt.errors import SolverError

_PREDICTIVE_K = 3, 10  # the least and the most that k starts at
_ENOUGH = 1.2  # k is doubled while that divides the classes' squared gaps by more than this
_ROUNDING = 1e-3  # a squared gap that a draw leaves in any case


def calibrate(group: ActiveClass, step: Step, search: KSearch | None = None) -> Record | None:
    """None if the model is infeasible and the step has no fallback that applies."""
    search = search or search_in(group)
    if len(search.stranded(first_k(group.problem, step))):
        return None
    calibration = _Calibration(group, step, search)
    if record := calibration.class_by_class():
        return record
    if step.on_infeasible == "raise":
        return calibration.balanced()
    try:
        return calibration.balanced() or calibration.fallback()
    except SolverError:  # the fallback also serves where no solver can settle the balance
        record = calibration.fallback()
        return record and replace(record, stalled=True)


def search_in(group: ActiveClass, lists: np.ndarray | None = None) -> KSearch:
    """The search over k, which may start from the `lists` of an earlier one."""
    if isinstance(group, Whole):
        return KSearch(_NeighboursByClass(group, lists), group.hard_model)
    return KSearch(Neighbours(group.problem, group.seed, lists))


def first_k(problem: Problem, step: Step) -> int:
    """The k that was asked for, or the one where the search for it starts."""
    wanted = step.k
    if wanted == "auto":
        wanted = paper_bound(problem)
        if predicts(step):
            # Along one prediction neighbours are close, and more of them share the work better.
            wanted = max(wanted, round(np.clip(problem.most_donors**0.5 / 3, *_PREDICTIVE_K)))
        wanted = min(wanted, step.max_k)
    return max(1, min(wanted, problem.most_donors))


def last_k(problem: Problem, step: Step) -> int:
    """The k where the search stops."""
    return min(largest_k(step), problem.most_donors) or 1


def solvers_for(model: Model) -> dict[str, Callable[[Model], Solution]]:
    """Those that can take the model, by name."""
    solvers: dict[str, Callable[[Model], Solution]] = {
        "newton": newton.solve,
        "raking": raking.solve,
        "cvxpy": convex.solve,
    }
    return {name: solve for name, solve in solvers.items() if model.is_plain or name != "raking"}


def first_answer(model: Model, asked: str, by_newton: Solution | None = None) -> Solution:
    """ψ, where it is known to exist: from the solver asked for, or else Newton's, or else cvxpy.

    `by_newton` is Newton's answer, if it has had its turn. The last resort is the ψ of the
    feasibility LP, which keeps the hard constraints but is not the nearest to ψ⁰.
    """
    solvers = solvers_for(model)
    if asked not in solvers:
        raise OptionError("solver", f"cannot be {asked!r} with these constraints. Use 'newton'.")
    others = ["newton", "cvxpy"] if convex.can_hold(model.cells) else ["newton"]
    for name in dict.fromkeys([asked, *others]):
        known = by_newton if name == "newton" else None
        solution = known or solvers[name](model)
        if solution.psi is not None:
            return solution
    if (solution := lp.balanced_psi(model)).psi is None:
        raise SolverError(
            f"Balance is feasible at k = {model.cells.donors.shape[1]}, but every solver stalled "
            "before reaching it. Raise k, balance fewer variables, or set on_infeasible to 'relax'."
        )
    return solution


class _NeighboursByClass(Neighbours):
    """The neighbour lists of a whole, which are those of its classes."""

    def __init__(self, whole: Whole, known: np.ndarray | None) -> None:
        super().__init__(whole.problem, whole.seed, known)
        self._whole = whole
        lists = [None] * len(whole.parts) if known is None else whole.split_lists(known)
        self.searches = [search_in(*pair) for pair in zip(whole.parts, lists, strict=True)]

    def tied_at(self, k: int) -> bool:
        return any(each.neighbours.tied_at(k) for each in self.searches)

    def _search(self, k: int) -> np.ndarray:
        lists = [each.neighbours.cells(k).donors for each in self.searches]
        return self._whole.stacked_lists(lists)


class _Calibration:
    """The three ways to a record, in the order in which `calibrate` tries them."""

    def __init__(self, group: ActiveClass, step: Step, search: KSearch) -> None:
        self._group = group
        self._step = step
        self._search = search
        # These lists have an entry for each class. A plain group is its own only class.
        self._classes: Sequence[ActiveClass] = [group]
        self._searches = [search]
        if isinstance(group, Whole):
            assert isinstance(search.neighbours, _NeighboursByClass)
            self._classes = group.parts
            self._searches = search.neighbours.searches
        # The k that a class needs by itself.
        self._least_k = [first_k(each.problem, step) for each in self._classes]
        # True until a class is shown to balance by itself.
        self._unbalanced = np.ones(len(self._classes), np.bool_)

    def class_by_class(self) -> Record | None:
        """The record of a whole, if the ψ that each class has by itself keeps its constraints.

        Otherwise this notes which classes are infeasible, and the k that each needs.
        """
        whole = self._group
        if not isinstance(whole, Whole):
            return None
        # Where the other classes can make up for one, it has no use for a fallback of its own.
        step = self._step if whole.balance.hard else self._step.but(on_infeasible="raise")
        records = []
        for c, (part, search) in enumerate(zip(self._classes, self._searches, strict=True)):
            record = None
            with suppress(SolverError):  # the whole has a verdict of its own
                record = calibrate(part, step, search)
            if record is not None:
                records.append(record)
                self._least_k[c] = record.k
                self._unbalanced[c] = not record.feasible
            elif step.k != "auto":
                break
        if len(records) < len(self._classes):
            return None
        joined = Record.of_whole(whole, records)
        if whole.problem.constraints and not self._keeps_constraints(joined):
            return None
        return joined

    def balanced(self) -> Record | None:
        """At the smallest feasible k, or for soft constraints at one that serves them well."""
        last = last_k(self._group.problem, self._step)
        if not (k := self._search.smallest(self._first(), last)):
            return None
        if not isinstance(self._group, Whole) or self._group.balance.hard:
            lists = [each.neighbours.cells(k).donors for each in self._searches]
            # The verdict was about this same model, so Newton's method has had its turn.
            by_newton = self._search.at(k).solution or Solution("stalled", 0)
            solution = first_answer(self._model(lists), self._step.solver, by_newton)
            return self._record(lists, replace(solution, boundary=by_newton.boundary))
        # At the smallest k every class is pushed to its limit, so longer lists are worth having.
        k = min(2 * k, last)
        record = self._solved(k, "newton")
        while k < last:
            wider = self._solved(min(2 * k, last), "newton")
            if _squared_gaps(record) <= _ENOUGH * _squared_gaps(wider):
                break
            record = wider
            k = min(2 * k, last)
        return record if self._step.solver == "newton" else self._solved(k, self._step.solver)

    def fallback(self) -> Record | None:
        """Balance gives way, and the other constraints never do."""
        search = self._search
        last = last_k(self._group.problem, self._step)
        if not search.serves(last):
            return None
        k = self._first()
        relaxing = self._step.on_infeasible == "relax"
        if search.problem.constraints:
            k = bisect(k - 1, last, search.serves)
            if relaxing:  # at the least k that serves everyone, balance has no room
                k = min(2 * k, last)
        lists = self._lists(search.for_relaxing(k, last) if relaxing else k)
        model = self._model(lists)
        classes, solution = self._without_balance(model)
        if relaxing:
            solution = relax(model, classes, solution)
        return self._record(lists, solution, classes)

    def _first(self) -> int:
        """Where the search for k starts."""
        return min(self._least_k) if self._step.k == "auto" else max(self._least_k)

    def _lists(self, k: int) -> list[np.ndarray]:
        """Each class's neighbour lists, none shorter than it needs by itself."""
        pairs = zip(self._searches, self._least_k, strict=True)
        return [search.neighbours.cells(max(k, least)).donors for search, least in pairs]

    def _donors(self, lists: list[np.ndarray]) -> np.ndarray:
        return self._group.stacked_lists(lists) if isinstance(self._group, Whole) else lists[0]

    def _model(self, lists: list[np.ndarray]) -> Model:
        return self._group.model(self._donors(lists))

    def _keeps_constraints(self, record: Record) -> bool:
        everyone = np.ones(len(self._classes), np.bool_)
        model = self._group.model(record.donors).without_balance(everyone)
        return model.holds(record.psi, soft_too=True)

    def _solved(self, k: int, solver: str) -> Record:
        lists = self._lists(k)
        return self._record(lists, first_answer(self._model(lists), solver))

    def _without_balance(self, model: Model) -> tuple[np.ndarray, Solution]:
        """The classes that must give up their balance, and the ψ nearest to ψ⁰ if they do."""
        if model.balance.hard and self._unbalanced.any() and not self._unbalanced.all():
            solution = newton.solve(model.without_balance(self._unbalanced))
            if solution.psi is not None:
                return self._unbalanced, solution
        everyone = np.ones(len(self._classes), np.bool_)
        model = model.without_balance(everyone)
        if not model.constraints:
            return everyone, Solution("optimal", 0, model.cells.psi0(), solver=None)
        return everyone, first_answer(model, "newton")

    def _record(
        self, lists: list[np.ndarray], solution: Solution, gave_way: np.ndarray | None = None
    ) -> Record:
        """`gave_way` marks the classes in which the step's fallback was used."""
        assert solution.psi is not None
        group = self._group
        fallback = "relaxed" if self._step.on_infeasible == "relax" else "knn"
        if not isinstance(group, Whole):
            status = "feasible" if gave_way is None else fallback
            return Record(group, lists[0], solution.psi, status, solution)
        parts = []
        for c, (part, donors) in enumerate(zip(group.parts, lists, strict=True)):
            status = "feasible" if group.balance.hard else "overall"
            if gave_way is not None and gave_way[c]:
                status = fallback
            psi = solution.psi[group.spans[c], : donors.shape[1]].copy()
            parts.append(Record(part, donors, psi, status, solution))
        return Record.of_whole(group, parts, solved_together=True)


def _squared_gaps(whole: Record) -> float:
    """The classes' mean, by their weight, with what rounding leaves in any case."""
    squares = [np.square(each.gaps).sum() for each in whole.parts]
    weights = [each.problem.d.sum() for each in whole.parts]
    return float(np.average(squares, weights=weights)) + _ROUNDING
