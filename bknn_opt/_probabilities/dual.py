"""The dual of the KL projection, and the probabilities that a multiplier λ stands for.

f(λ) = Σ_j w_j log Σ_i psi0_ij exp(λᵀa_ij)        psi_ij ∝ psi0_ij exp(λᵀa_ij)

Its gradient is the standardised gap, and its Hessian the covariance within neighbourhoods.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from numba.extending import overload

from bknn_opt._compute.jit import ZERO, inner_kernel, kernel, lean_kernel
from bknn_opt._compute.parallel import on_threads
from bknn_opt._problem import Cells, add_moments, load

# f, the support Σ_j w_j max_i λᵀa_ij, the gradient, and the Hessian's lower triangle.
Sums = tuple[float, float, np.ndarray, np.ndarray]


def evaluate(cells: Cells, lam: np.ndarray) -> Sums:
    """The dual at λ. Called from Python it uses every core; from a kernel, one."""
    parts = on_threads(lambda span: _sums(cells, lam, span.start, span.stop), cells.blocks())
    value, support, gradient, hessian = (reduce(add, each) for each in zip(*parts, strict=True))
    return value, support, gradient, hessian


@overload(evaluate, inline="always")
def _evaluate_in_kernel(cells: Any, lam: Any) -> Callable[..., Sums]:
    def serial(cells: Any, lam: Any) -> Sums:
        return _sums(cells, lam, ZERO, len(cells.w))

    return serial


def probabilities(cells: Cells, lam: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, bool]:
    """psi at λ, and whether it lies on the boundary.

    There λ grows without limit: however small the gap, the next Newton `step` still divides some
    tiny psi_ij by about e. Their limit is zero, and so they are set to zero.
    """
    psi = np.zeros(cells.donors.shape)
    scratch = (cells.x.shape[1] + 1, cells.donors.shape[1])

    def work(span: slice) -> bool:
        a, varying = np.empty(scratch), np.empty(scratch[0], np.int64)
        return _fill(cells, lam, step, span.start, span.stop, a, varying, psi)

    return psi, any(on_threads(work, cells.blocks()))


@inner_kernel
def _scores(a: np.ndarray, varying: np.ndarray, lam: np.ndarray, out: np.ndarray) -> None:
    for c in range(len(out)):
        out[c] = 0.0
    for s in range(len(varying)):
        for c in range(len(out)):
            out[c] += lam[varying[s]] * a[s, c]


@inner_kernel
def _softmax(scores: np.ndarray) -> tuple[float, float]:
    """Turn scores into probabilities; return the top score and log mean exp(score - top)."""
    top, total = scores[0], 0.0
    for c in range(len(scores)):
        top = max(top, scores[c])
    for c in range(len(scores)):
        below = scores[c] - top
        scores[c] = 1.0 if below == 0 else np.exp(below) if below > -60 else 0.0
        total += scores[c]
    for c in range(len(scores)):
        scores[c] *= 1 / total
    return top, np.log(total / len(scores))


@kernel
def _sums(cells: Cells, lam: np.ndarray, start: int, stop: int) -> Sums:
    q, k = len(lam), cells.donors.shape[1]
    a, varying, row = np.empty((q, k)), np.empty(q, np.int64), np.empty(k)
    value, support, gradient, hessian = 0.0, 0.0, np.zeros(q), np.zeros((q, q))
    for j in range(start, stop):
        found, psi = load(cells, j, a, varying), row[: cells.counts[j]]
        _scores(a, varying[:found], lam, psi)
        top, rest = _softmax(psi)
        support += cells.w[j] * top
        value += cells.w[j] * (top + rest)
        add_moments(a, varying[:found], psi, cells.w[j], gradient, hessian)
    return value, support, gradient, hessian


@lean_kernel
def _fill(
    cells: Cells,
    lam: np.ndarray,
    step: np.ndarray,
    start: int,
    stop: int,
    a: np.ndarray,
    varying: np.ndarray,
    out: np.ndarray,
) -> bool:
    boundary = False
    for j in range(start, stop):
        found = load(cells, j, a, varying)
        psi, change = out[j, : cells.counts[j]], a[-1, : cells.counts[j]]
        _scores(a, varying[:found], lam, psi)
        _scores(a, varying[:found], step, change)
        _softmax(psi)
        mean, total = 0.0, 0.0
        for c in range(len(psi)):
            mean += psi[c] * change[c]
        for c in range(len(psi)):
            if change[c] - mean < -0.2 and psi[c] < 1e-3:
                psi[c], boundary = 0.0, True
            total += psi[c]
        for c in range(len(psi)):
            psi[c] /= total
    return boundary
