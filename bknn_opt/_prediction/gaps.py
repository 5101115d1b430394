"""Gaps in the predictors, under a normal working model.

With P the inverse covariance of the features, those that a row lacks, M, have the conditional
covariance P_MM⁻¹ and the conditional mean -P_MM⁻¹ (P x)_M, where x holds zeros at M.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.parallel import single_threaded_blas, spans
from bknn_opt._compute.small import cholesky, solve_cholesky
from bknn_opt._prediction.features import Features, Matrix

_SAMPLE = 20_000  # rows that fix the covariance
_FLOOR = (
    0.02  # of its eigenvalues: dummies are collinear, and pairwise moments may not fit together
)
_CHUNK = 4096


def start_gaps(
    features: Features, names: Sequence[Hashable], later: Collection[Hashable], n: int, seed: int
) -> None:
    """Draw first values for those of `names` that a `later` step will fill, given the rest.

    Sweeps move slowly among columns that nearly determine each other, so these must start well.
    """
    if waiting := [
        v for v, name in enumerate(names) if name in later and not features.filled(name)
    ]:
        everyone = np.ones(n, np.bool_)
        with single_threaded_blas():
            matrix = fill_gaps(
                features.matrix(names, everyone), everyone, np.random.default_rng(seed)
            )
        for v in waiting:
            features.start(names[v], matrix.x[matrix.variable == v])


def fill_gaps(matrix: Matrix, receives: np.ndarray, rng: np.random.Generator) -> Matrix:
    """Put each gap at its conditional mean, and add a feature that marks it.

    A recipient that lacks what its donors have would get too typical a value. So with `rng` its
    gaps are drawn about that mean, in so far as the donors do not share them.
    """
    gappy = np.flatnonzero(matrix.gaps.any(axis=1))
    if not len(gappy):
        return matrix
    x, gaps, variable = matrix.x, matrix.gaps, matrix.variable
    observed = ~gaps[variable, :_SAMPLE]
    x -= (x[:, :_SAMPLE].sum(axis=1) / np.maximum(observed.sum(axis=1), 1))[:, None]
    x[gaps[variable]] = 0
    inverse, spread = precision(x[:, :_SAMPLE], observed), np.sqrt(unshared(gaps, receives))
    rows = np.flatnonzero(gaps.any(axis=0))
    rows = rows[np.lexsort(np.packbits(gaps[gappy][:, rows], axis=0))]
    for span in spans(len(rows), _CHUNK):
        some = rows[span]
        own, noise = x[:, some].T, np.zeros((len(some), len(x)))
        if spread.any():
            noise[receives[some]] = rng.standard_normal((receives[some].sum(), len(x)))
        lacks = gaps[:, some][variable].T.copy()
        x[:, some] += solve_on(inverse, lacks, -own @ inverse, noise * spread[variable]).T
    marks = 2 * (gaps[gappy] - gaps[gappy].mean(axis=1, keepdims=True, dtype=np.float32))
    curved = np.append(matrix.curved, np.zeros(len(gappy), np.bool_))
    return matrix._replace(
        x=np.vstack([x, marks]),
        variable=np.append(variable, np.full(len(gappy), -1)),
        curved=curved,
    )


def unshared(gaps: np.ndarray, receives: np.ndarray) -> np.ndarray:
    """For each variable, the share of the recipients' gaps that is beyond the donors' rate."""
    among = [gaps[:, rows].sum(axis=1) / max(rows.sum(), 1) for rows in (receives, ~receives)]
    return np.maximum(among[0] - among[1], 0) / np.maximum(among[0], 1e-12)


def precision(x: np.ndarray, observed: np.ndarray | None = None) -> np.ndarray:
    """The inverse covariance of centred features (p, n), from the pairs that are `observed`."""
    pairs: Any = x.shape[1]
    if observed is not None:
        pairs = np.maximum(observed.astype(np.float32) @ observed.T.astype(np.float32), 1)
    values, vectors = np.linalg.eigh((x @ x.T).astype(float) / pairs)
    return vectors / (np.maximum(values, 0) + _FLOOR + len(x) / x.shape[1] / 4) @ vectors.T


@kernel
def solve_on(
    inverse: np.ndarray, lacks: np.ndarray, b: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """For each row, P_MM⁻¹ b_M plus standard normal `noise` brought to the covariance P_MM⁻¹.

    All are (rows, p), and the result is 0 outside M. Adjacent rows with one M share the work.
    """
    out, at, lower = np.zeros(b.shape), np.zeros(0, np.int64), np.zeros((0, 0))
    for r in range(len(b)):
        changed = r == 0
        for s in range(b.shape[1]):
            changed |= lacks[r, s] != lacks[r - 1, s]
        if changed:
            at = np.nonzero(lacks[r])[0]
            lower = np.empty((len(at), len(at)))
            for s in range(len(at)):
                for t in range(s + 1):
                    lower[s, t] = inverse[at[s], at[t]]
            cholesky(lower, 0.0)
        u = np.empty(len(at))
        for s in range(len(at)):
            u[s] = b[r, at[s]]
            for t in range(s + 1):
                u[s] += lower[s, t] * noise[r, at[t]]
        solve_cholesky(lower, u)
        for s in range(len(at)):
            out[r, at[s]] = u[s]
    return out
