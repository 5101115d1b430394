"""Why a class is infeasible: the variables in conflict, a proof, and the recipients behind it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bknn_opt._feasibility.reach import Reach
from bknn_opt._probabilities.dual import PROOF_MARGIN
from bknn_opt.errors import SolverError

_FEW = 8  # variables that are quick to leave out one by one


@dataclass(frozen=True)
class Explanation:
    """All in the user's units."""

    low: np.ndarray  # (q,) each column's reachable range, the others ignored
    high: np.ndarray
    alone: np.ndarray  # (q,) bool: the wanted total lies outside the range
    conflicts: tuple[np.ndarray, ...]  # columns; each is one variable or an irreducible set
    coefficients: np.ndarray  # (q,) λ
    terms: np.ndarray  # (n_m,) d_j max_i λᵀ(x_i - x_j), whose sum is negative


def explain(reach: Reach, variables: Sequence[np.ndarray]) -> Explanation:
    """Explain an infeasible `reach`. `variables` gives each variable's columns."""
    problem = reach.problem
    low, high, outside = reachable(reach)
    conflicts = [each[outside[each] != 0] for each in variables if outside[each].any()]
    rest = [each for each in variables if not outside[each].any()]

    # The support is subadditive, so the sum of the conflicts' proofs is a proof.
    direction = outside.copy()
    while joint := _irreducible(reach, rest):
        columns = np.concatenate(joint)
        direction[columns] = _clearest_direction(reach.on(columns))
        conflicts.append(columns[direction[columns] * problem.scale[columns] != 0])
        rest = [each for each in rest if each[0] not in columns]
    if not conflicts:  # so slight a conflict that only the widest view shows it
        direction = _clearest_direction(reach)
        conflicts.append(direction.nonzero()[0])
    coefficients, terms = _checked_proof(reach, direction)
    return Explanation(low, high, outside != 0, tuple(conflicts), coefficients, terms)


def reachable(reach: Reach) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's lowest and highest total; then +1 where wanted is above, -1 where below."""
    problem = reach.problem
    low = problem.totals(problem.recipients)
    high = low.copy()
    outside = np.zeros(len(low))
    for column in problem.binding:
        single = reach.on(np.array([column]))
        for sign, limit in ((-1.0, low), (1.0, high)):
            best = single.best(np.array([sign]))
            limit[column] = single.problem.totals(best)[0]
            if sign * single.problem.gap(best)[0] < -PROOF_MARGIN:
                outside[column] = sign
    return low, high, outside


def suspects(reach: Reach, variables: Sequence[np.ndarray]) -> list[np.ndarray]:
    """A few variables that conflict: those that weigh most in a proof. Empty if there is none."""
    if not variables or (proof := reach.on(np.concatenate(variables)).decide().direction) is None:
        return []
    ends = np.cumsum([len(each) for each in variables])
    weight = [np.abs(part).max() for part in np.split(proof, ends[:-1])]
    heaviest = np.argsort(weight)[::-1]
    size = _FEW
    while size < len(variables):
        if _conflicting(reach, some := [variables[n] for n in np.sort(heaviest[:size])]):
            return some
        size *= 2
    return list(variables)


def _irreducible(reach: Reach, variables: list[np.ndarray]) -> list[np.ndarray]:
    """Variables that conflict, though any fewer of them do not; empty if all can be balanced."""
    variables = suspects(reach, variables)
    needed: list[np.ndarray] = []
    for number, variable in enumerate(variables):
        if not _conflicting(reach, needed + variables[number + 1 :]):
            needed.append(variable)
    return needed


def _conflicting(reach: Reach, variables: list[np.ndarray]) -> bool:
    return bool(variables) and not reach.on(np.concatenate(variables)).decide().feasible


def _clearest_direction(reach: Reach) -> np.ndarray:
    direction = reach.sharpest()
    tidy = np.where(np.abs(direction) > 1e-4, direction, 0.0)
    for candidate in (tidy, direction):
        if reach.proves(candidate):
            return candidate
    first_found = reach.decide().direction
    return direction if first_found is None else first_found


def _checked_proof(reach: Reach, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ in the user's units with as few digits as will do, and its terms from the raw values."""
    problem = reach.problem
    exact = direction * problem.scale
    exact /= np.abs(exact).max() or 1.0
    for digits in (3, 5, 8, 17):
        rounded = np.array([float(f"{value:.{digits}g}") for value in exact])
        best = reach.best(rounded * problem.gap_unit)
        differences = (problem.x[best] - problem.own) * problem.mask
        terms = problem.d * np.einsum("jq,q->j", differences, rounded)
        if terms.sum() < -1e-12 * np.abs(terms).sum():
            return rounded, terms
    raise SolverError(
        "A proof of infeasibility failed its check in plain arithmetic, so nothing is proved. "
        "Nearly collinear auxiliaries can cause this: balance on fewer of them."
    )
