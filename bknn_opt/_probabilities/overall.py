"""ψ for overall balance: exact over all classes together, and penalised in each.

    minimise    Σ_c D_c (KL_c + ρ/2 ‖g_c‖²)        subject to  Σ_c D_c s_c g_c = 0

D_c is a class's share of the weight, g_c its standardised gaps, and s_c turns those into the
whole's units. In the dual, class c draws with ψ ∝ exp(θ_cᵀa), and

    minimise    Σ_c D_c (f_c(θ_c) + ‖θ_c - ρ s_c ν‖² / 2ρ)

so -s_c ν is the gap that each class is asked to take on. Given ν the classes are independent, and
each is solved by itself. That eliminates the blocks of the arrow-shaped Hessian, and leaves a
Newton step in ν whose work is linear in the classes.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.parallel import on_threads, single_threaded_blas, spans
from bknn_opt._compute.small import cholesky, solve_cholesky
from bknn_opt._probabilities import convex
from bknn_opt._probabilities.dual import fill, sums
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import BALANCED, Cells

PENALTY = 1e4  # ρ; large, so that a class with room stays as balanced as the others let it
_RELAXED = 1e3  # if the whole is out of reach, its gap weighs this much more than a class's
_GOAL = 1e-11
_MAX_ITERATIONS = 200
_RESOLUTION = 1e-12  # a relative change in the value that may be rounding
_CLASSES = 64  # given to a thread at once


class Classes(NamedTuple):
    """The cells of all classes, one after another, each with its own weights and scale."""

    cells: Cells
    starts: np.ndarray  # (C + 1,) of their recipients
    share: np.ndarray  # (C,) D_c
    ratio: np.ndarray  # (C, q) s_c


class _Point(NamedTuple):
    nu: np.ndarray
    theta: np.ndarray  # (C, q)
    value: float
    gradient: np.ndarray  # the overall gap
    gaps: np.ndarray  # (C, q)
    yielding: np.ndarray  # (C, q, q) (I + ρ H_c)⁻¹: how θ_c follows what it is pulled to


def solve(classes: Classes, *, relaxed: bool = False) -> Solution:
    """Levenberg's method in ν. The whole must be feasible, or else `relaxed`."""
    share, ratio, q = classes.share, classes.ratio, classes.ratio.shape[1]
    slack, radius, iteration = 1 / _RELAXED if relaxed else 0.0, 1.0, 0
    with single_threaded_blas():
        at = _evaluate(classes, np.zeros(q), np.zeros(ratio.shape), slack)
        while (size := np.abs(at.gradient).max()) > 10 * _GOAL and iteration < _MAX_ITERATIONS:
            hessian = np.einsum("c,cs,cst,ct->st", share, ratio, np.eye(q) - at.yielding, ratio)
            damping = np.maximum(size / radius, 1e-12 * hessian.diagonal().max()) + slack
            step = -np.linalg.solve(hessian + damping * np.eye(q), at.gradient)
            theta = at.theta + np.einsum("cst,ct->cs", at.yielding, PENALTY * ratio * step)
            trial, iteration = _evaluate(classes, at.nu + step, theta, slack), iteration + 1
            if _falls(at.value, trial.value, at.gradient, trial.gradient, step):
                at, radius = trial, 4 * radius
            elif size <= BALANCED / 10:
                break
            else:
                radius = min(radius, np.abs(step).max()) / 4
    if np.abs(at.gradient).max() > BALANCED and not relaxed:
        return Solution("stalled", iteration)
    psi = np.zeros(classes.cells.donors.shape)
    for theta, (start, stop) in zip(at.theta, itertools.pairwise(classes.starts), strict=True):
        fill(classes.cells, theta, np.zeros(q), start, stop, psi)
    return Solution("optimal" if size <= 100 * BALANCED else "inaccurate", iteration, psi)


def _evaluate(classes: Classes, nu: np.ndarray, theta: np.ndarray, slack: float) -> _Point:
    cells, starts, share, ratio = classes
    pull, values = PENALTY * ratio * nu, np.empty(len(share))
    gaps, hessians = np.empty(ratio.shape), np.empty((*ratio.shape, len(nu)))

    def settle(span: slice) -> None:
        for c in range(span.start, span.stop):
            found = _settle(cells, starts[c], starts[c + 1], theta[c], pull[c])
            theta[c], values[c], gaps[c], hessians[c] = found

    on_threads(settle, spans(len(share), _CLASSES))
    hessians += np.tril(hessians, -1).transpose(0, 2, 1)
    yielding = np.linalg.inv(np.eye(len(nu)) + PENALTY * hessians)
    value = float(share @ values / PENALTY + slack * nu @ nu / 2)
    return _Point(nu, theta, value, share @ (ratio * gaps) + slack * nu, gaps, yielding)


@kernel
def _settle(
    cells: Cells, start: int, stop: int, theta: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """One class's θ by damped Newton, with its value, its gap, and the Hessian of f."""
    value, _, gap, hessian = sums(cells, theta, start, stop)
    value, slope = _penalised(value, gap, theta, pull)
    radius, step = 30.0, np.empty(len(theta))
    for _ in range(_MAX_ITERATIONS):
        size, length, lower, trial = 0.0, 0.0, hessian.copy(), theta.copy()
        for s in range(len(theta)):
            size, step[s] = max(size, abs(slope[s])), -slope[s]
        if size <= _GOAL or radius < _GOAL:
            break
        for s in range(len(theta)):
            lower[s, s] += 1 / PENALTY + size / radius
        cholesky(lower, 0.0)
        solve_cholesky(lower, step)
        for s in range(len(theta)):
            trial[s], length = theta[s] + step[s], max(length, abs(step[s]))
        new_value, _, new_gap, new_hessian = sums(cells, trial, start, stop)
        new_value, new_slope = _penalised(new_value, new_gap, trial, pull)
        if _falls(value, new_value, slope, new_slope, step):
            theta, value, gap, hessian, slope = trial, new_value, new_gap, new_hessian, new_slope
            radius *= 4
        else:
            radius = min(radius, length) / 4
    return theta, value, gap, hessian


@kernel
def _penalised(
    value: float, gap: np.ndarray, theta: np.ndarray, pull: np.ndarray
) -> tuple[float, np.ndarray]:
    slope = gap.copy()
    for s in range(len(theta)):
        value += (theta[s] - pull[s]) ** 2 / (2 * PENALTY)
        slope[s] += (theta[s] - pull[s]) / PENALTY
    return value, slope


@kernel
def _falls(
    value: float, new: float, slope: np.ndarray, new_slope: np.ndarray, step: np.ndarray
) -> bool:
    """Where rounding would hide the fall, the slopes at the step's two ends measure it."""
    before, after = 0.0, 0.0
    for s in range(len(step)):
        before, after = before + slope[s] * step[s], after + new_slope[s] * step[s]
    hidden = abs(value - new) < _RESOLUTION * (1 + abs(value))
    return ((before + after) / 2 if hidden else new - value) < 0.1 * before


def by_cvxpy(classes: Classes) -> Solution:
    """The model as it is written above."""
    import cvxpy as cp
    from scipy import sparse

    cells, starts, share, ratio = classes
    j, c = convex.listed_cells(cells)
    group = starts.searchsorted(j, "right") - 1
    by_class = sparse.csr_array((cells.d[j], (group, np.arange(len(j)))))
    by_recipient = sparse.csr_array((np.ones(len(j)), (j, np.arange(len(j)))))
    a, weight = cells.a()[j, c], share[group] * cells.d[j]

    psi = cp.Variable(len(j))
    divergence = weight @ cp.rel_entr(psi, cells.uniform()[j, c])
    penalty = sum(share @ cp.square(by_class @ cp.multiply(column, psi)) for column in a.T)
    overall = convex.well_scaled(a * ratio[group], weight * len(cells.d))
    constraints = [
        by_recipient @ psi == 1,
        *((weight * len(cells.d) * col) @ psi == 0 for col in overall.T),
    ]
    model = cp.Problem(
        cp.Minimize(len(cells.d) * (divergence + PENALTY / 2 * penalty)), constraints
    )
    return convex.best_answer(
        model, psi, cells, lambda found: (weight * found[j, c]) @ (a * ratio[group])
    )
