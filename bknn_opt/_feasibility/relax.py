"""The closest attainable balance, for models in which no ψ meets equation (15).

To relax is to put a penalty on the gap in place of (15), and to raise its weight until the gap is
all but the least that the other constraints allow. The answer is then the ψ closest to ψ⁰ among
those with that gap. The penalty of a plain model is Σ_q |gap_q|, which the feasibility LP
minimises too. With other constraints it is the sum of squares, whose dual is smooth.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bknn_opt._probabilities.dual import ClassDual, probabilities
from bknn_opt._probabilities.newton import JointPoint, path
from bknn_opt._probabilities.solution import Solution
from bknn_opt._probabilities.trust_region import CONVERGED, GOAL, minimise_class
from bknn_opt._problem import BALANCED, HARD, Balance, Cells, Model

# The weight on Σ|gap| is the bound on λ. It goes from a mild tilt to where rounding blurs λᵀa_ij.
_FIRST_BOUND = 4
_MAX_BOUND = 1e10
_GROWTH = 8
_FIRST_GOAL = 1e-3  # a share of the precision, for the round in which the gap is still unknown

_HEAVIEST = 1e6  # the last weight on the squared gaps
_LARGEST_MULTIPLIER = 1e5  # at ten times this, rounding blurs the donors' loads
_NEAR_LEAST = 1e-3  # the length of the gap may exceed the least by this share


def relax(model: Model, classes: np.ndarray, unbalanced: Solution) -> Solution:
    """Let balance give way in the `classes` (a mask).

    `unbalanced` keeps the other constraints, and is the answer if Newton's method stalls.
    """
    if model.is_plain:
        return _least_absolute(model.cells)
    model = replace(model, constraints=tuple(each.relaxed() for each in model.constraints))
    # Under overall balance each class's gap is penalised already, and keeps its weight.
    was_hard = model.balance.hard
    if was_hard:
        model = replace(model, balance=Balance(np.where(classes, _HEAVIEST, HARD)))
    psi = unbalanced.psi
    share = np.where(classes, model.share, 0)
    for status, steps, point in path(model):
        iterations = unbalanced.iterations + steps
        if status != CONVERGED:
            if model.holds(point.classes.psi):
                psi = point.classes.psi
            return Solution("inaccurate", iterations, psi)
        psi = point.classes.psi
        if point.size > _LARGEST_MULTIPLIER or (was_hard and _near_least(point, share)):
            break
    return Solution("optimal", iterations, psi)


def _near_least(point: JointPoint, share: np.ndarray) -> bool:
    """No ψ that keeps the other constraints has a gap shorter than -support / ‖λ‖.

    Once that is all but reached, a greater weight gains nothing and makes the dual nearly singular.
    """
    lam_length = np.sqrt(share @ (point.classes.lam**2).sum(axis=1))
    gap_length = np.sqrt(share @ (point.classes.gaps**2).sum(axis=1))
    return bool(-point.support >= (1 - _NEAR_LEAST) * lam_length * gap_length)


def _least_absolute(cells: Cells) -> Solution:
    found = closest(cells)
    psi = np.zeros(cells.donors.shape)
    probabilities(cells, found.lam, np.zeros_like(found.lam), psi)
    proved = found.gap - found.lower <= 1e-4 * found.gap + 10 * BALANCED
    return Solution("optimal" if proved else "inaccurate", found.iterations, psi)


@dataclass(frozen=True)
class Closest:
    """The least attainable Σ_q |gap_q| lies between `lower` and `gap`."""

    gap: float
    lower: float
    lam: np.ndarray
    iterations: int


def closest(cells: Cells, precision: float = 1e-6, settle: float = np.nan) -> Closest:
    """Raise the bound on λ until the gap is within a share `precision` of a proved lower limit.

    The limit is -support / bound. Each round is solved to a quarter of the precision, shared among
    the q columns, so that its own error cannot keep the two apart. Stop sooner if it becomes clear
    on which side of `settle` the least gap lies.
    """
    zero = np.zeros(cells.x.shape[1])
    start = before = best = zero  # λ: for the next round, of the last, and with the least gap
    # A column that counts for few recipients has large a_ij, so a small λ already goes far.
    share = np.einsum("j,jq->q", cells.d, cells.unit != 0)
    bound = _FIRST_BOUND * share[share > 0].min(initial=1).round(12)
    lower = 0.0
    gap = np.inf
    iterations = 0
    goal = precision * _FIRST_GOAL
    while bound < _MAX_BOUND:
        status, steps, point = minimise_class(ClassDual(cells, zero, bound=bound), start, goal)
        lam = point.multipliers
        iterations += steps
        if status == CONVERGED or np.abs(point.gap).sum() < gap:
            gap = float(np.abs(point.gap).sum())
            best = lam
        lower = max(lower, -point.support / bound)
        if gap - lower <= precision * gap + BALANCED / 4 or gap <= settle or lower > settle:
            break
        bound *= _GROWTH
        # λ becomes linear in the bound, so the line through the last two is a close start.
        start = np.minimum(np.maximum(lam + _GROWTH * (lam - before), -bound), bound)
        before = lam
        goal = max(precision * gap / (4 * len(lam)), GOAL)
    return Closest(gap, lower, best, iterations)
