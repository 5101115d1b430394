"""The dual of the KL projection in one class: q unknowns λ in place of n_m · k unknowns ψ.

Each sweep of the paper's Algorithm 1 multiplies ψ_ij by some exp(λᵀx_i) and rescales each
recipient. So its answer, like every ψ on the way, has the form

    ψ_ij ∝ ψ⁰_ij exp(λᵀa_ij)

which meets equations (12) to (14) for any λ. Balance (15) is left, and it holds at the minimum of

    f(λ) = Σ_j d_j log Σ_i ψ⁰_ij exp(λᵀa_ij)

because f's gradient is the gap of that ψ. Its Hessian is the covariance of a_ij within the lists.
The support of λ is Σ_j d_j max_i λᵀa_ij, the most that λᵀgap can be for any ψ. If it is negative,
no ψ has a gap of zero.

A penalty in place of (15) changes little here. ρ/2 ‖gap‖² adds ‖λ‖² / 2ρ to f, and ρ ‖gap‖₁ bounds
each |λ_q| by ρ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload_method

from bknn_opt._compute.jit import ZERO, inner_kernel, kernel
from bknn_opt._compute.parallel import on_threads
from bknn_opt._compute.small import cholesky, solve_cholesky
from bknn_opt._problem.cells import Cells, Packed, add_moments, empty_packed, pack

PROOF_MARGIN = 1e-9  # with max |λ_q| = 1, a support below minus this is not rounding: it is a proof
_UNDERFLOW = -60  # a score this far below the top adds under 1e-26 to a sum of at least 1
_SHRINKING = -0.2  # a step changes log ψ_ij by about -1 if it tends to zero, and by about 0 if not
_TINY = 1e-3  # a larger ψ_ij is never taken for one that tends to zero
# Shares of the Hessian's diagonal, which keep collinear columns from making it singular.
_MIN_DAMPING = 1e-14
_SINGULAR = 1e-16

_Sums = tuple[float, float, np.ndarray, np.ndarray]  # f, support, gap, Hessian's lower triangle


class ClassPoint(NamedTuple):
    """The dual of one class at some λ."""

    multipliers: np.ndarray  # (q,) λ
    value: float
    gradient: np.ndarray
    slope: float  # the largest part of the gradient that λ is free to follow
    size: float  # the largest |λ_q|
    infeasible: bool  # λ proves it
    support: float
    gap: np.ndarray
    hessian: np.ndarray  # its lower triangle


class ClassDual(NamedTuple):
    """f(λ) + ridge/2 ‖λ - centre‖², with |λ_q| ≤ bound. Kernels call `step` by its overload."""

    cells: Cells
    centre: np.ndarray  # the tilt that other constraints ask for
    ridge: float = 0.0
    bound: float = np.inf

    def at(self, lam: np.ndarray) -> ClassPoint:
        cells = self.cells
        parts = on_threads(lambda span: _sums(cells, lam, span.start, span.stop), cells.blocks())
        return _point(self, lam, tuple(reduce(add, each) for each in zip(*parts, strict=True)))

    def step(self, point: ClassPoint, radius: float) -> tuple[ClassPoint, np.ndarray, float]:
        """The point after a damped Newton step, the step, and the fall that it promised."""
        lam, step, promised = damped_step(point, radius, self.bound)
        return self.at(lam), step, promised


@overload_method(types.BaseNamedTuple, "step", inline="always")
def _step_in_kernel(self: Any, point: Any, radius: Any) -> Callable[..., Any]:
    def on_one_thread(self: Any, point: Any, radius: Any) -> Any:
        lam, step, promised = damped_step(point, radius, self.bound)
        return point_at(self, lam), step, promised

    return on_one_thread


@kernel
def point_at(dual: ClassDual, lam: np.ndarray) -> ClassPoint:
    """`ClassDual.at` on one thread."""
    return _point(dual, lam, _sums(dual.cells, lam, ZERO, len(dual.cells.d)))


def probabilities(
    cells: Cells, lam: np.ndarray, step: np.ndarray, out: np.ndarray
) -> tuple[bool, float]:
    """Write ψ at λ to `out`. Returns whether it lies on the boundary, and Σ_j d_j (j's top score).

    On the boundary, balance forces some ψ_ij to zero and λ grows without limit: however small the
    gap, the next Newton `step` still divides some tiny ψ_ij by about e. They are set to their
    limit, zero.
    """
    parts = on_threads(lambda s: fill(cells, lam, step, s.start, s.stop, out), cells.blocks())
    return any(boundary for boundary, _ in parts), sum(tops for _, tops in parts)


@kernel
def _point(dual: ClassDual, lam: np.ndarray, sums: Any) -> ClassPoint:
    value, support, gap, hessian = sums
    gradient = gap.copy()
    slope = 0.0
    size = 0.0
    for s in range(len(lam)):
        value += dual.ridge / 2 * (lam[s] - dual.centre[s]) ** 2
        gradient[s] += dual.ridge * (lam[s] - dual.centre[s])
        hessian[s, s] += dual.ridge
        size = max(size, abs(lam[s]))
        if not _held(lam[s], gradient[s], dual.bound):
            slope = max(slope, abs(gradient[s]))
    infeasible = dual.ridge == 0 and dual.bound == np.inf and support < -PROOF_MARGIN * size
    return ClassPoint(lam, value, gradient, slope, size, infeasible, support, gap, hessian)


@kernel
def damped_step(
    point: ClassPoint, radius: float, bound: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Solve (Hessian + damping · I) step = -gradient, freezing each λ_q that meets its bound.

    The damping keeps the step within about the `radius`. Returns the new λ, the step, and the fall
    that the quadratic model promises.
    """
    hessian = point.hessian
    q = len(hessian)
    lam = point.multipliers.copy()
    slope = point.gradient.copy()
    step = np.zeros(q)
    move = np.empty(q)
    free = np.empty(q, np.bool_)
    lower = np.zeros((q, q))
    damping = point.slope / radius
    for s in range(q):
        free[s] = not _held(lam[s], slope[s], bound)
        damping = max(damping, _MIN_DAMPING * hessian[s, s])
    promised = 0.0
    for _ in range(q):
        for s in range(q):
            move[s] = -slope[s]
            for t in range(s + 1):
                lower[s, t] = hessian[s, t] if free[s] and free[t] else 0.0
            if free[s]:
                lower[s, s] += damping
        cholesky(lower, _SINGULAR)
        solve_cholesky(lower, move)
        # Go only as far as the first bound.
        share = 1.0
        blocked = -1
        for s in range(q):
            if abs(lam[s] + share * move[s]) > bound:
                share = (np.copysign(bound, move[s]) - lam[s]) / move[s]
                blocked = s
        for s in range(q):
            curve = 0.0
            for t in range(q):
                curve += hessian[max(s, t), min(s, t)] * share * move[t]
            promised -= share * move[s] * (slope[s] - damping * step[s] + curve / 2)
            slope[s] += curve + damping * share * move[s]
            step[s] += share * move[s]
            lam[s] = min(max(lam[s] + share * move[s], -bound), bound)
        if blocked < 0:
            break
        lam[blocked] = np.copysign(bound, move[blocked])
        free[blocked] = False
    return lam, step, promised


@inner_kernel
def _held(lam: float, gradient: float, bound: float) -> bool:
    """Whether λ_q is at its bound and pushed outwards."""
    return abs(lam) >= bound and lam * gradient < 0


@kernel
def _sums(cells: Cells, lam: np.ndarray, start: int, stop: int) -> _Sums:
    """What the recipients from `start` to `stop` add to the dual."""
    q = len(lam)
    packed = empty_packed(q, cells.donors.shape[1])
    scratch = np.empty(cells.donors.shape[1])
    value = 0.0
    support = 0.0
    gap = np.zeros(q)
    hessian = np.zeros((q, q))
    for j in range(start, stop):
        sizes = pack(cells, j, packed)
        psi = scratch[: cells.counts[j]]
        _scores(packed, sizes, lam, psi)
        top = _largest(psi)
        support += cells.d[j] * top
        top = _add_prior(cells, j, psi, top)
        value += cells.d[j] * (top + _softmax(psi, top))
        add_moments(packed, sizes, psi, cells.d[j], gap, hessian)
    return value, support, gap, hessian


@kernel
def fill(
    cells: Cells, lam: np.ndarray, step: np.ndarray, start: int, stop: int, out: np.ndarray
) -> tuple[bool, float]:
    """`probabilities` for the recipients from `start` to `stop`."""
    packed = empty_packed(len(lam), out.shape[1])
    scratch = np.empty(out.shape[1])
    boundary = False
    tops = 0.0
    for j in range(start, stop):
        sizes = pack(cells, j, packed)
        psi = out[j, : cells.counts[j]]
        change = scratch[: cells.counts[j]]
        _scores(packed, sizes, lam, psi)
        _scores(packed, sizes, step, change)
        top = _add_prior(cells, j, psi, _largest(psi))
        tops += cells.d[j] * top
        _softmax(psi, top)
        mean = 0.0
        total = 0.0
        for c in range(len(psi)):
            mean += psi[c] * change[c]
        for c in range(len(psi)):
            if change[c] - mean < _SHRINKING and psi[c] < _TINY:
                psi[c] = 0.0
                boundary = True
            total += psi[c]
        for c in range(len(psi)):
            psi[c] /= total
    return boundary, tops


@inner_kernel
def _scores(packed: Packed, sizes: tuple[int, int], lam: np.ndarray, out: np.ndarray) -> None:
    """The score λᵀa_ij of each donor i."""
    slopes = packed.moments[-1]
    for s in range(sizes[0]):
        slopes[s] = 0.0
    for s in range(sizes[1]):
        slopes[packed.row[s]] += lam[packed.varying[s]] * packed.factor[s]
    for c in range(len(out)):
        out[c] = 0.0
    for s in range(sizes[0]):
        for c in range(len(out)):
            out[c] += slopes[s] * packed.a[s, c]


@inner_kernel
def _largest(scores: np.ndarray) -> float:
    top = scores[0]
    for c in range(len(scores)):
        top = max(top, scores[c])
    return top


@inner_kernel
def _add_prior(cells: Cells, j: int, scores: np.ndarray, top: float) -> float:
    """Add log ψ⁰ to recipient j's scores, whose largest is `top`. Returns the new largest."""
    if len(cells.log_prior) == 0:
        return top
    for c in range(len(scores)):
        scores[c] += cells.log_prior[j, c]
    return _largest(scores)


@inner_kernel
def _softmax(scores: np.ndarray, top: float) -> float:
    """Turn scores into probabilities, and return log mean exp(score - top)."""
    total = 0.0
    for c in range(len(scores)):
        below = scores[c] - top
        scores[c] = 1.0 if below == 0 else np.exp(below) if below > _UNDERFLOW else 0.0
        total += scores[c]
    for c in range(len(scores)):
        scores[c] *= 1 / total
    return np.log(total / len(scores))
