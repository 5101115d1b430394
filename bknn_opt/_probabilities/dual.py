"""The dual of the KL projection: q unknowns λ in place of n_m · k unknowns ψ.

Each sweep of the paper's Algorithm 1 multiplies ψ_ij by some exp(λᵀx_i) and rescales each
recipient. So its answer, like every ψ on the way, has the form

    ψ_ij ∝ ψ⁰_ij exp(λᵀa_ij)

which meets equations (12) to (14) for any λ. Balance (15) is left, and it holds at the minimum of

    f(λ) = Σ_j d_j log Σ_i ψ⁰_ij exp(λᵀa_ij)

because f's gradient is the gap of that ψ. Its Hessian is the covariance of a_ij within the lists.

The support of λ is Σ_j d_j max_i λᵀa_ij, the most that λᵀgap can be for any ψ. If it is negative,
no ψ has a gap of zero.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from numba.extending import overload

from bknn_opt._compute.jit import ZERO, inner_kernel, kernel
from bknn_opt._compute.parallel import on_threads
from bknn_opt._problem import Cells, Loaded, add_moments, empty_loaded, load

UNDERFLOW = -60  # a score this far below the top adds under 1e-26 to a sum of at least 1
_SHRINKING = -0.2  # a step changes log ψ_ij by about -1 if it tends to zero, and by about 0 if not
_TINY = 1e-3  # a larger ψ_ij is never taken for one that tends to zero

Sums = tuple[float, float, np.ndarray, np.ndarray]  # f, support, gradient, Hessian's lower triangle


def evaluate(cells: Cells, lam: np.ndarray) -> Sums:
    """The dual at λ. Called from Python it uses every core; from a kernel, one."""
    parts = on_threads(lambda span: sums(cells, lam, span.start, span.stop), cells.blocks())
    value, support, gradient, hessian = (reduce(add, each) for each in zip(*parts, strict=True))
    return value, support, gradient, hessian


def probabilities(cells: Cells, lam: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, bool]:
    """ψ at λ, and whether it lies on the boundary, where balance forces some ψ_ij to zero.

    There λ grows without limit: however small the gap, the next Newton `step` still divides some
    tiny ψ_ij by about e. Their limit is zero, and so they are set to zero.
    """
    psi = np.zeros(cells.donors.shape)
    filled = on_threads(lambda s: fill(cells, lam, step, s.start, s.stop, psi), cells.blocks())
    return psi, any(filled)


@kernel
def sums(cells: Cells, lam: np.ndarray, start: int, stop: int) -> Sums:
    """`evaluate` for the recipients from `start` to `stop`."""
    q, k = len(lam), cells.donors.shape[1]
    loaded, row = empty_loaded(q, k), np.empty(k)
    value, support, gradient, hessian = 0.0, 0.0, np.zeros(q), np.zeros((q, q))
    for j in range(start, stop):
        sizes, psi = load(cells, j, loaded), row[: cells.counts[j]]
        _scores(loaded, sizes, lam, psi)
        top, rest = _softmax(psi)
        support += cells.d[j] * top
        value += cells.d[j] * (top + rest)
        add_moments(loaded, sizes, psi, cells.d[j], gradient, hessian)
    return value, support, gradient, hessian


@kernel
def fill(
    cells: Cells, lam: np.ndarray, step: np.ndarray, start: int, stop: int, out: np.ndarray
) -> bool:
    """`probabilities` for the recipients from `start` to `stop`, written to `out`."""
    loaded, row, boundary = empty_loaded(len(lam), out.shape[1]), np.empty(out.shape[1]), False
    for j in range(start, stop):
        sizes = load(cells, j, loaded)
        psi, change = out[j, : cells.counts[j]], row[: cells.counts[j]]
        _scores(loaded, sizes, lam, psi)
        _scores(loaded, sizes, step, change)
        _softmax(psi)
        mean, total = 0.0, 0.0
        for c in range(len(psi)):
            mean += psi[c] * change[c]
        for c in range(len(psi)):
            if change[c] - mean < _SHRINKING and psi[c] < _TINY:
                psi[c], boundary = 0.0, True
            total += psi[c]
        for c in range(len(psi)):
            psi[c] /= total
    return boundary


@inner_kernel
def _scores(loaded: Loaded, sizes: tuple[int, int], lam: np.ndarray, out: np.ndarray) -> None:
    """The score λᵀa_ij of each donor i."""
    slopes = loaded.moments[-1]
    for s in range(sizes[0]):
        slopes[s] = 0.0
    for s in range(sizes[1]):
        slopes[loaded.line[s]] += lam[loaded.varying[s]] * loaded.factor[s]
    for c in range(len(out)):
        out[c] = 0.0
    for s in range(sizes[0]):
        for c in range(len(out)):
            out[c] += slopes[s] * loaded.a[s, c]


@inner_kernel
def _softmax(scores: np.ndarray) -> tuple[float, float]:
    """Turn scores into probabilities; return the top score and log mean exp(score - top)."""
    top, total = scores[0], 0.0
    for c in range(len(scores)):
        top = max(top, scores[c])
    for c in range(len(scores)):
        below = scores[c] - top
        scores[c] = 1.0 if below == 0 else np.exp(below) if below > UNDERFLOW else 0.0
        total += scores[c]
    for c in range(len(scores)):
        scores[c] *= 1 / total
    return top, np.log(total / len(scores))


@overload(evaluate, inline="always")
def _evaluate_in_kernel(cells: Any, lam: Any) -> Callable[..., Sums]:
    def serial(cells: Any, lam: Any) -> Sums:
        return sums(cells, lam, ZERO, len(cells.d))

    return serial
