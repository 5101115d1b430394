"""The paper's Algorithm 1: rake the donors' weights, renormalise each recipient, and repeat.

To rake is to multiply each weight by exp(λᵀx_i), with the λ that makes the weighted totals come
out as wanted (Section 4.2). Starting from ψ⁰, equation (7), each sweep does this:

    calibrate     find λ with  Σ_i d̃_i exp(λᵀx_i) x_i = Σ_j d_j x_j,   d̃_i = Σ_j d_j ψ_ij
    normalise     ψ_ij ← ψ_ij exp(λᵀx_i) / Σ_l ψ_lj exp(λᵀx_l)

x includes a constant. The first step restores balance (15), and the second the sums of 1 (13). The
paper stops at a small relative gap; we use the standardised one, since a total can be zero.

The sweeps converge linearly inside the feasible set, and far more slowly on its boundary, where
some ψ_ij must be zero. There this solver may report that it stalled.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import BALANCED, Cells, Model

_GOAL = 1e-11
_MAX_SWEEPS = 20_000
_REVIEW = 100  # sweeps between checks that the goal is still within reach


def solve(model: Model) -> Solution:
    """For a plain model: the algorithm has no place for a penalty or an inequality."""
    cells = model.cells
    unit_of, x, wanted = _units(cells)
    psi = cells.psi0()
    reviewed = np.inf
    with single_threaded_blas():
        for sweep in range(_MAX_SWEEPS + 1):
            weights = np.bincount(unit_of.ravel(), (cells.d[:, None] * psi).ravel(), len(x))
            gap = np.abs(weights @ x - wanted).max()
            if gap <= _GOAL or sweep == _MAX_SWEEPS:
                break
            if sweep % _REVIEW == 0:
                reviews_left = (_MAX_SWEEPS - sweep) / _REVIEW
                if gap >= reviewed or gap * (gap / reviewed) ** reviews_left > 100 * BALANCED:
                    break
                reviewed = gap
            factors = _rake(weights, x, wanted)
            if factors is None:
                break
            psi = psi * factors[unit_of]
            psi /= psi.sum(axis=1, keepdims=True)
    if np.abs(cells.gap(psi)).max(initial=0) <= BALANCED:
        return Solution("optimal", sweep, psi, solver="raking")
    return Solution("stalled", sweep)


def _units(cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What is raked: each cell's unit, the units' standardised x, and their wanted totals.

    A unit is a donor, counted once for each pattern of masked columns among its recipients.
    """
    patterns, pattern_of = np.unique(cells.unit, axis=0, return_inverse=True)
    pattern_of = pattern_of.ravel()
    n = len(cells.x)
    donors = np.where(cells.donors >= 0, cells.donors, cells.donors[:, :1])
    units, unit_of = np.unique(pattern_of[:, None] * n + donors, return_inverse=True)
    shares = np.bincount(pattern_of, cells.d)
    centres = np.zeros(patterns.shape)
    np.add.at(centres, pattern_of, cells.d[:, None] * cells.own)
    centres /= shares[:, None]
    # Centred on its recipients' mean, every column has a wanted total of zero.
    x = (cells.x[units % n] - centres[units // n]) * patterns[units // n]
    wanted = np.append(np.zeros(x.shape[1]), 1.0)
    return unit_of.reshape(donors.shape), np.column_stack([x, np.ones(len(x))]), wanted


def _rake(weights: np.ndarray, x: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """exp(λᵀx_i) that calibrates the weights, by Newton's method; None if there is none."""
    scores = np.zeros(len(x))
    for _ in range(60):
        raked = weights * np.exp(scores)
        gap = raked @ x - wanted
        if np.abs(gap).max() <= _GOAL / 10:
            return np.exp(scores)
        change = -x @ np.linalg.lstsq((x.T * raked) @ x, gap, rcond=1e-14)[0]
        # Only a rise can overshoot: the exponential is flat the other way.
        scores = np.clip(scores + change / max(1.0, change[weights > 0].max()), -200, 200)
    return np.exp(scores) if np.abs(gap).max() <= BALANCED else None
