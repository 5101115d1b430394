"""Gaps in the predictors, under a normal working model.

With P the inverse covariance of the features, those that a row lacks, M, have the conditional
covariance P_MM⁻¹ and the conditional mean -P_MM⁻¹ (P x)_M, where x holds zeros at M.

The model is fitted by EM (Dempster, Laird and Rubin, 1977). The observed cells' own means would not
do: where response depends on another column, they are biased, and so would the filled cells be.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel
from bknn_opt._compute.parallel import single_threaded_blas, spans
from bknn_opt._compute.small import cholesky, solve_cholesky
from bknn_opt._prediction.features import Features, Matrix

_SAMPLE = 20_000  # rows that fix the covariance
_FLOOR = 0.02  # of its eigenvalues, since dummies are collinear
_EM_ROUNDS = 25
_SETTLED = 0.002  # standard deviations; EM stops when no mean moves further in a round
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
    rows = np.flatnonzero(gaps.any(axis=0))
    rows = rows[np.lexsort(np.packbits(gaps[gappy][:, rows], axis=0))]
    mean, inverse = _normal_model(x[:, :_SAMPLE], ~gaps[variable, :_SAMPLE], rows[rows < _SAMPLE])
    x -= mean[:, None]
    x[gaps[variable]] = 0
    spread = np.sqrt(unshared(gaps, receives))
    for span in spans(len(rows), _CHUNK):
        some = rows[span]
        own, noise = x[:, some].T, np.zeros((len(some), len(x)))
        if spread.any():
            noise[receives[some]] = rng.standard_normal((receives[some].sum(), len(x)))
        lacks = gaps[:, some][variable].T.copy()
        x[:, some] += solve_on(inverse, lacks, -own @ inverse, noise * spread[variable]).T
    x += mean[:, None]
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


def _normal_model(
    x: np.ndarray, observed: np.ndarray, incomplete: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the inverse covariance of features (p, n) that are 0 where not `observed`.

    `incomplete` lists the rows with missing cells, those with the same ones next to each other.
    """
    n = x.shape[1]
    mean = x.sum(axis=1, dtype=float) / np.maximum(observed.sum(axis=1), 1)
    centred = (x - mean[:, None].astype(np.float32)) * observed
    pairs = observed.astype(np.float32) @ observed.T.astype(np.float32)
    inverse = _inverted((centred @ centred.T) / np.maximum(pairs, 1), n)

    whole = np.delete(x, incomplete, axis=1).astype(float)
    whole_sums = whole.sum(axis=1)
    whole_products = whole @ whole.T
    partial = np.ascontiguousarray(x[:, incomplete].T, float)
    lacks = np.ascontiguousarray(~observed[:, incomplete].T)
    for _ in range(_EM_ROUNDS):
        expected, hidden = _expectations(inverse, mean, lacks, partial)
        before = mean
        mean = (whole_sums + expected.sum(axis=0)) / n
        products = whole_products + expected.T @ expected + hidden
        inverse = _inverted(products / n - np.outer(mean, mean), n)
        if np.abs(mean - before).max() < _SETTLED:
            break
    return mean, inverse


def precision(x: np.ndarray) -> np.ndarray:
    """The inverse covariance of centred features (p, n)."""
    return _inverted((x @ x.T) / x.shape[1], x.shape[1])


def _inverted(covariance: np.ndarray, n: int) -> np.ndarray:
    """With few rows for its size, the covariance is shrunk towards independence."""
    values, vectors = np.linalg.eigh(covariance.astype(float))
    return vectors / np.maximum(values, _FLOOR + len(values) / n) @ vectors.T


@kernel
def _expectations(
    inverse: np.ndarray, mean: np.ndarray, lacks: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows (n, p) with each missing cell at its conditional mean, and the summed P_MM⁻¹."""
    out = x.copy()
    hidden = np.zeros(inverse.shape)
    at, lower, covariance = np.zeros(0, np.int64), np.zeros((0, 0)), np.zeros((0, 0))
    for r in range(len(x)):
        if _new_pattern(lacks, r):
            at, lower = _factored(inverse, lacks[r])
            covariance = np.zeros(lower.shape)
            for s in range(len(at)):
                covariance[s, s] = 1.0
                solve_cholesky(lower, covariance[s])
        for feature in at:
            out[r, feature] = mean[feature]
        for s in range(len(at)):
            pull = 0.0
            for t in range(len(mean)):
                pull += inverse[at[s], t] * (x[r, t] - mean[t]) * (not lacks[r, t])
            for t in range(len(at)):
                out[r, at[t]] -= covariance[s, t] * pull
                hidden[at[s], at[t]] += covariance[s, t]
    return out, hidden


@inner_kernel
def _new_pattern(lacks: np.ndarray, r: int) -> bool:
    changed = r == 0
    for s in range(lacks.shape[1]):
        changed |= lacks[r, s] != lacks[r - 1, s]
    return changed


@kernel
def _factored(inverse: np.ndarray, lacks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features M that a row lacks, and the Cholesky factor of P_MM."""
    at = np.nonzero(lacks)[0]
    lower = np.empty((len(at), len(at)))
    for s in range(len(at)):
        for t in range(s + 1):
            lower[s, t] = inverse[at[s], at[t]]
    cholesky(lower, 0.0)
    return at, lower


@kernel
def solve_on(
    inverse: np.ndarray, lacks: np.ndarray, b: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """For each row, P_MM⁻¹ b_M plus standard normal `noise` brought to the covariance P_MM⁻¹.

    All are (rows, p), and the result is 0 outside M. Adjacent rows with one M share the work.
    """
    out, at, lower = np.zeros(b.shape), np.zeros(0, np.int64), np.zeros((0, 0))
    for r in range(len(b)):
        if _new_pattern(lacks, r):
            at, lower = _factored(inverse, lacks[r])
        u = np.empty(len(at))
        for s in range(len(at)):
            u[s] = b[r, at[s]]
            for t in range(s + 1):
                u[s] += lower[s, t] * noise[r, at[t]]
        solve_cholesky(lower, u)
        for s in range(len(at)):
            out[r, at[s]] = u[s]
    return out
