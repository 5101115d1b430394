"""Newton's method with a trust region, which minimises every dual.

A dual has a method `step(point, radius)`. It damps a Newton step so as to stay within about the
radius, inside which a quadratic model is trusted. The fall in the dual is then compared with what
that model promised, and the radius grows or shrinks.

One of two things happens. Either the gradient reaches zero, and ψ keeps its constraints. Or the
dual falls for ever, and the multipliers soon prove that no such ψ exists: the case that the paper's
Section 4.4 warns of.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bknn_opt._compute.jit import ZERO, kernel
from bknn_opt._compute.parallel import on_threads, spans
from bknn_opt._probabilities.dual import ClassDual, ClassPoint, fill, point_at, probabilities
from bknn_opt._problem import BALANCED, Cells

CONVERGED = 0
INFEASIBLE = 1
STALLED = 2

GOAL = 1e-11  # the gap to aim for in a class, well inside BALANCED
_MAX_ITERATIONS = 200  # far more than a converging run takes
_PROGRESS = 0.9  # a step that leaves more than this share of a tiny gap is chasing rounding noise
_RESOLUTION = 1e-13  # a change in the dual below this, for each unit of λ, is lost in rounding
_FIRST_RADIUS = 30.0  # wide, so that easy classes take nearly full steps
_MAX_RADIUS = 1e12
_CLASSES = 64  # given to a thread at once
_GROWTH = 8  # the radius may have orders of magnitude to cross
# Shares of the promised fall.
_ACCEPTED = 1e-3  # above this the step is kept
_POOR = 0.2  # below this the radius shrinks
_GOOD = 0.6  # above this it grows


def minimise(dual: Any, point: Any, goal: float) -> tuple[int, int, Any]:
    """Step from `point` until its slope is within `goal`: the status, the steps and the end."""
    radius = _FIRST_RADIUS
    slope_before = np.inf
    for iteration in range(_MAX_ITERATIONS):
        if point.slope <= goal or slope_before * _PROGRESS < point.slope <= BALANCED / 2:
            return CONVERGED, iteration, point
        if point.infeasible:
            return INFEASIBLE, iteration, point
        trial, step, promised = dual.step(point, radius)
        fall, length = _fall(
            point.value - trial.value, point.gradient, trial.gradient, step, point.size
        )
        if fall > _ACCEPTED * promised:
            slope_before = point.slope
            point = trial
        if fall > _GOOD * promised:
            radius = min(radius * _GROWTH, _MAX_RADIUS)
        elif fall < _POOR * promised:
            radius = min(radius, length) / 2
        if not promised > 0:
            return STALLED, iteration + 1, point
    return STALLED, _MAX_ITERATIONS, point


_minimise_in_kernel = kernel(minimise)


def minimise_class(
    dual: ClassDual, lam: np.ndarray, goal: float = GOAL
) -> tuple[int, int, ClassPoint]:
    """A small class needs the loop compiled; a large one needs its sums spread over the cores."""
    if len(dual.cells.blocks()) == 1:
        return _minimise_small(dual, lam, goal)
    return minimise(dual, dual.at(lam), goal)


@kernel
def _minimise_small(dual: ClassDual, lam: np.ndarray, goal: float) -> tuple[int, int, ClassPoint]:
    return _minimise_in_kernel(dual, point_at(dual, lam), goal)


class ClassMinima(NamedTuple):
    """Several classes, each at the minimum of its own dual."""

    status: np.ndarray  # (classes,)
    steps: np.ndarray
    values: np.ndarray
    tops: np.ndarray  # Σ_j d_j (j's top score)
    lam: np.ndarray  # (classes, q)
    gaps: np.ndarray
    hessians: np.ndarray  # (classes, q, q) their lower triangles
    psi: np.ndarray  # (n_m, k)


def minimise_classes(
    cells: Cells, starts: np.ndarray, centres: np.ndarray, ridges: np.ndarray, lam: np.ndarray
) -> ClassMinima:
    """Minimise each class's `ClassDual`, from its row of `lam`.

    Class c has the recipients from starts[c] to starts[c + 1].
    """
    n, q = lam.shape
    out = ClassMinima(
        status=np.zeros(n, np.int64),
        steps=np.zeros(n, np.int64),
        values=np.zeros(n),
        tops=np.zeros(n),
        lam=lam.copy(),
        gaps=np.zeros((n, q)),
        hessians=np.zeros((n, q, q)),
        psi=np.zeros(cells.donors.shape),
    )
    # Where the classes are large on average, each gets every core. Otherwise they share them.
    if len(cells.blocks()) <= n:
        on_threads(
            lambda span: _minimise_each(cells, starts, centres, ridges, span.start, span.stop, out),
            spans(n, _CLASSES),
        )
        return out
    for c in range(n):
        span = slice(starts[c], starts[c + 1])
        dual = ClassDual(cells.of(span), centres[c], float(ridges[c]))
        status, steps, point = minimise_class(dual, lam[c])
        _, tops = probabilities(dual.cells, point.multipliers, np.zeros(q), out.psi[span])
        _store(out, c, status, steps, point, tops)
    return out


@kernel
def _minimise_each(
    cells: Cells,
    starts: np.ndarray,
    centres: np.ndarray,
    ridges: np.ndarray,
    first: int,
    stop: int,
    out: ClassMinima,
) -> None:
    for c in range(first, stop):
        span = slice(starts[c], starts[c + 1])
        own = Cells(
            cells.x,
            cells.own[span],
            cells.unit[span],
            cells.d[span],
            cells.donors[span],
            cells.counts[span],
            cells.source,
            cells.log_prior[span],
        )
        dual = ClassDual(own, centres[c], ridges[c], np.inf)
        status, steps, point = _minimise_small(dual, out.lam[c].copy(), GOAL)
        no_step = np.zeros(centres.shape[1])
        _, tops = fill(own, point.multipliers, no_step, ZERO, len(own.d), out.psi[span])
        _store(out, c, status, steps, point, tops)


@kernel
def _store(
    out: ClassMinima, c: int, status: int, steps: int, point: ClassPoint, tops: float
) -> None:
    out.status[c] = status
    out.steps[c] = steps
    out.values[c] = point.value
    out.tops[c] = tops
    for s in range(len(point.gap)):
        out.lam[c, s] = point.multipliers[s]
        out.gaps[c, s] = point.gap[s]
        for t in range(s + 1):
            out.hessians[c, s, t] = point.hessian[s, t]


@kernel
def _fall(
    change: float, gradient: np.ndarray, new_gradient: np.ndarray, step: np.ndarray, size: float
) -> tuple[float, float]:
    """How far the dual fell, and the step's length.

    Where rounding would hide the `change` in its value, the slopes at the two ends measure it.
    """
    by_slopes = 0.0
    length = 0.0
    for s in range(len(step)):
        by_slopes -= (gradient[s] + new_gradient[s]) * step[s] / 2
        length = max(length, abs(step[s]))
    hidden = abs(change) < _RESOLUTION * (1 + size)
    return (by_slopes if hidden else change), length
