"""Damped Newton on the dual: the default solver, with the answer of the paper's Algorithm 1.

    minimise over λ    f(λ) = Σ_j d_j log Σ_i ψ⁰_ij exp(λᵀa_ij)        subject to |λ_q| ≤ bound

Without the bound, one of two things happens. Either the gradient, which is the gap, reaches zero,
and ψ meets equations (12) to (15). Or f falls for ever, and λ soon has a negative support (see
`dual`), which proves that no such ψ exists: the case that Section 4.4 warns of.

With the bound, it is the dual of  KL + bound · Σ_q |gap_q|, whose answer tends, as the bound grows,
to the ψ closest to ψ⁰ among those with the least gap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel
from bknn_opt._compute.small import cholesky, solve_cholesky
from bknn_opt._probabilities.dual import Sums, evaluate, probabilities
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import BALANCED, Cells

PROOF_MARGIN = 1e-9  # with max |λ_q| = 1, a support below minus this is not rounding: it is a proof

_GOAL = 1e-11  # the gap to aim for, well inside BALANCED
_MAX_ITERATIONS = 200  # far more than a converging run takes
_PROGRESS = 0.9  # a step that leaves more than this share of a tiny gap is chasing rounding noise
_FIRST_RADIUS, _MAX_RADIUS = 30.0, 1e12  # wide, so that easy classes take nearly full steps
_ACCEPTED, _POOR, _GOOD = 1e-3, 0.2, 0.6  # shares of the promised fall in f: see `_descend`
_GROWTH = 8  # of the radius and of the bound: both may have orders of magnitude to cross
_FIRST_BOUND, _MAX_BOUND = 4, 1e10  # from a mild tilt, up to where rounding blurs λᵀa_ij
_FIRST_GOAL = 1e-3  # a share of the precision, for the round in which the gap is still unknown
_RESOLUTION = 1e-13  # a change in f below this, for each unit of λ, is lost in rounding
_MIN_DAMPING, _SINGULAR = 1e-14, 1e-16  # shares of the Hessian's diagonal, for collinear columns

_CONVERGED, _SEPARATED, _STALLED = 0, 1, 2  # balanced; proved infeasible; neither
# Status, iterations, λ, the step that would come next, the gap and the support.
_Descent = tuple[int, int, np.ndarray, np.ndarray, np.ndarray, float]


def solve(cells: Cells) -> Solution:
    """The KL projection, or a direction that proves there is none."""
    zero = np.zeros(cells.x.shape[1])
    status, iterations, lam, step, _, _ = _minimise(cells, zero, np.inf, _GOAL)
    if status == _SEPARATED:
        return Solution("infeasible", iterations, direction=lam / np.abs(lam).max())
    if status == _STALLED:
        return Solution("stalled", iterations)
    psi, boundary = probabilities(cells, lam, step)
    if boundary and np.abs(cells.gap(psi)).max() > BALANCED:
        psi, boundary = probabilities(cells, lam, zero)
    return Solution("optimal", iterations, psi, boundary=boundary)


@kernel
def _descend(cells: Cells, lam: np.ndarray, bound: float, goal: float) -> _Descent:
    """Take Newton steps from `lam` until the gap is within `goal`, or λ proves it cannot be.

    Each step is damped so as to stay within about a radius, inside which a quadratic model of f is
    trusted. The fall in f is then compared with what the model promised. The step is kept above
    the share _ACCEPTED; the radius shrinks below _POOR, and grows above _GOOD.
    """
    value, support, gradient, hessian = evaluate(cells, lam)
    radius, before, status, iteration = _FIRST_RADIUS, np.inf, _STALLED, 0
    while iteration < _MAX_ITERATIONS:
        slope, size = _slope_and_size(gradient, lam, bound)
        if slope <= goal or before * _PROGRESS < slope <= BALANCED / 2:
            status = _CONVERGED
            break
        if bound == np.inf and support < -PROOF_MARGIN * size:
            status = _SEPARATED
            break
        iteration += 1
        trial, step, promised = _damped_step(hessian, gradient, slope / radius, lam, bound)
        sums = evaluate(cells, trial)
        fall, length = _fall(value, gradient, sums, step, size)
        if fall > _ACCEPTED * promised:
            lam, before = trial, slope
            value, support, gradient, hessian = sums
        if fall > _GOOD * promised:
            radius = min(radius * _GROWTH, _MAX_RADIUS)
        elif fall < _POOR * promised:
            radius = min(radius, length) / 2
        if not promised > 0:
            break
    _, step, _ = _damped_step(hessian, gradient, 0.0, lam, bound)
    return status, iteration, lam, step, gradient, support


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
    lam = before = np.zeros(cells.x.shape[1])
    # A column that counts for few recipients has large a_ij, so a small λ already goes far.
    share = np.einsum("j,jq->q", cells.d, cells.unit != 0)
    bound = _FIRST_BOUND * share[share > 0].min(initial=1).round(12)
    lower, gap, best, total, goal = 0.0, np.inf, lam, 0, precision * _FIRST_GOAL
    while bound < _MAX_BOUND:
        status, iterations, after, _, gradient, support = _minimise(cells, lam, bound, goal)
        total += iterations
        if status == _CONVERGED or np.abs(gradient).sum() < gap:
            gap, best = float(np.abs(gradient).sum()), after
        lower = max(lower, -support / bound)
        if gap - lower <= precision * gap + BALANCED / 4 or gap <= settle or lower > settle:
            break
        # λ becomes linear in the bound, so the line through the last two is a close start.
        lam, before, bound = after + _GROWTH * (after - before), after, _GROWTH * bound
        lam = np.minimum(np.maximum(lam, -bound), bound)
        goal = max(precision * gap / (4 * len(lam)), _GOAL)
    return Closest(gap, lower, best, total)


def _minimise(cells: Cells, lam: np.ndarray, bound: float, goal: float) -> _Descent:
    # A small class needs the loop compiled; a large one needs its sums spread over the cores.
    descend = _descend if len(cells.blocks()) == 1 else _descend.py_func
    return descend(cells, lam, bound, goal)


@kernel
def _damped_step(
    hessian: np.ndarray, gradient: np.ndarray, damping: float, lam: np.ndarray, bound: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Solve (Hessian + damping · I) step = -gradient, freezing each λ_q that meets its bound.

    Returns the new λ, the step, and the fall that the model promises.
    """
    q = len(lam)
    trial, step, slope, move = np.empty(q), np.zeros(q), np.empty(q), np.empty(q)
    free, lower = np.empty(q, np.bool_), np.zeros((q, q))
    for s in range(q):
        trial[s], slope[s], free[s] = lam[s], gradient[s], not _held(lam[s], gradient[s], bound)
        damping = max(damping, _MIN_DAMPING * hessian[s, s])
    promised = 0.0
    for _ in range(q):
        for s in range(q):
            move[s] = -slope[s]
            for t in range(s + 1):
                lower[s, t] = hessian[s, t] + damping * (s == t) if free[s] and free[t] else 0.0
        cholesky(lower, _SINGULAR)
        solve_cholesky(lower, move)
        share, blocked = 1.0, -1
        for s in range(q):
            if abs(trial[s] + share * move[s]) > bound:
                share, blocked = (np.copysign(bound, move[s]) - trial[s]) / move[s], s
        for s in range(q):
            curve = 0.0
            for t in range(q):
                curve += hessian[max(s, t), min(s, t)] * share * move[t]
            promised -= share * move[s] * (slope[s] + damping * -step[s] + curve / 2)
            slope[s] += curve + damping * share * move[s]
            step[s] += share * move[s]
            trial[s] = min(max(trial[s] + share * move[s], -bound), bound)
        if blocked < 0:
            break
        trial[blocked], free[blocked] = np.copysign(bound, move[blocked]), False
    return trial, step, promised


@inner_kernel
def _held(lam: float, gradient: float, bound: float) -> bool:
    """Whether λ_q is at its bound and pushed outwards."""
    return abs(lam) >= bound and lam * gradient < 0


@kernel
def _slope_and_size(gradient: np.ndarray, lam: np.ndarray, bound: float) -> tuple[float, float]:
    """The largest gradient that λ can follow, and the largest |λ_q|."""
    slope, size = 0.0, 0.0
    for s in range(len(lam)):
        size = max(size, abs(lam[s]))
        if not _held(lam[s], gradient[s], bound):
            slope = max(slope, abs(gradient[s]))
    return slope, size


@kernel
def _fall(
    value: float, gradient: np.ndarray, new: Sums, step: np.ndarray, size: float
) -> tuple[float, float]:
    """How far f fell, and the step's length. Slopes measure a fall that rounding would hide."""
    new_value, _, new_gradient, _ = new
    by_slopes, length = 0.0, 0.0
    for s in range(len(step)):
        by_slopes -= (gradient[s] + new_gradient[s]) * step[s] / 2
        length = max(length, abs(step[s]))
    hidden = abs(value - new_value) < _RESOLUTION * (1 + size)
    return (by_slopes if hidden else value - new_value), length
