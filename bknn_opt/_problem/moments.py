"""Kernels for the mean and covariance of a_ij over one recipient's list, under ψ.

Summed over recipients with weights d_j, the means are the gap and the covariances are the Hessian
of Newton's method. With weights d_j², they give the covariance of the gap of independent draws.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel

if TYPE_CHECKING:
    from bknn_opt._problem.cells import Cells

_UNSEEN, _ZERO = -1, -2  # in Loaded.first: not met yet; the same for j and all its donors


class Loaded(NamedTuple):
    """One recipient's a_ij, packed: column varying[s] is factor[s] times line[s] of `a`.

    Dummies are mostly zero among neighbours, and several targets repeat the same variables, so
    there are far fewer lines than columns.
    """

    a: np.ndarray  # (q, k)
    varying: np.ndarray  # (q,)
    line: np.ndarray  # (q,)
    factor: np.ndarray  # (q,)
    first: np.ndarray  # (q,) for each source, its first place in `varying`
    moments: np.ndarray  # (q + 1, q) scratch: the lines' covariance, then their means


@kernel
def empty_loaded(q: int, k: int) -> Loaded:
    varying, line, first = np.empty(q, np.int64), np.empty(q, np.int64), np.empty(q, np.int64)
    return Loaded(np.empty((q, k)), varying, line, np.empty(q), first, np.empty((q + 1, q)))


@inner_kernel
def load(cells: Cells, j: int, out: Loaded) -> tuple[int, int]:
    """Pack recipient j's a_ij. Returns the numbers of lines and of varying columns."""
    lines, found = 0, 0
    for column in range(len(cells.source)):
        out.first[column] = _UNSEEN
    for column in range(len(cells.source)):
        unit, first = cells.unit[j, column], out.first[cells.source[column]]
        if unit == 0 or first == _ZERO:
            continue
        if first == _UNSEEN:
            own, size = cells.own[j, column], 0.0
            for c in range(cells.counts[j]):
                out.a[lines, c] = (cells.x[cells.donors[j, c], column] - own) * unit
                size += abs(out.a[lines, c])
            out.first[cells.source[column]] = found if size > 0 else _ZERO
            if size == 0:
                continue
            out.line[found], out.factor[found] = lines, 1.0
            lines += 1
        else:
            out.line[found] = out.line[first]
            out.factor[found] = unit / cells.unit[j, out.varying[first]]
        out.varying[found] = column
        found += 1
    return lines, found


@inner_kernel
def add_moments(
    loaded: Loaded,
    sizes: tuple[int, int],
    psi: np.ndarray,
    weight: float,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """Add `weight` times the mean and covariance (lower triangle) of a_ij under ψ."""
    a, varying, line, factor, _, moments = loaded
    for s in range(sizes[0]):
        centre = 0.0
        for c in range(len(psi)):
            centre += psi[c] * a[s, c]
        for c in range(len(psi)):
            a[s, c] -= centre
        moments[-1, s] = centre
        for t in range(s + 1):
            product = 0.0
            for c in range(len(psi)):
                product += psi[c] * a[s, c] * a[t, c]
            moments[s, t] = moments[t, s] = product
    for s in range(sizes[1]):
        share, row = weight * factor[s], moments[line[s]]
        mean[varying[s]] += share * moments[-1, line[s]]
        for t in range(s + 1):
            covariance[varying[s], varying[t]] += share * factor[t] * row[line[t]]


@kernel
def spread_of(
    cells: Cells, psi: np.ndarray, weights: np.ndarray, start: int, stop: int, shares: np.ndarray
) -> np.ndarray:
    """`Cells.spread` for the recipients from `start` to `stop`."""
    q = cells.x.shape[1]
    loaded, mean, covariance = empty_loaded(q, psi.shape[1]), np.zeros(q), np.zeros((q, q))
    for j in range(start, stop):
        sizes = load(cells, j, loaded)
        add_moments(loaded, sizes, psi[j, : cells.counts[j]], weights[j], mean, covariance)
        for s in range(sizes[1]):
            a, square = loaded.a[loaded.line[s]], 0.0
            for c in range(cells.counts[j]):
                square += psi[j, c] * a[c] ** 2
            shares[j, loaded.varying[s]] = weights[j] * square * loaded.factor[s] ** 2
    return covariance
