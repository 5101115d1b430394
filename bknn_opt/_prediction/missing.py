"""Missing values in the predictors, under a normal working model.

With P the inverse covariance of the features, those that a row lacks, M, have the conditional
covariance P_MM⁻¹ and the conditional mean -P_MM⁻¹ (P x)_M, where x holds zeros at M.

The model is fitted by EM (Dempster, Laird and Rubin, 1977). The observed cells' own means would not
do: where response depends on another column, they are biased, and so would the filled cells be.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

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


def draw_first_values(
    features: Features, names: Sequence[Hashable], later: Collection[Hashable], n: int, seed: int
) -> None:
    """Draw first values for those of `names` that a `later` step will fill, given the rest.

    Sweeps move slowly among columns that nearly determine each other, so these must start well.
    """
    waiting = [v for v, name in enumerate(names) if name in later and not features.filled(name)]
    if not waiting:
        return
    everyone = np.ones(n, np.bool_)
    with single_threaded_blas():
        matrix, _ = fill_missing(
            features.matrix(names, everyone), everyone, np.random.default_rng(seed)
        )
    for v in waiting:
        features.start(names[v], matrix.x[matrix.variable == v])


class NormalModel(NamedTuple):
    """Of the features in a matrix, and of how often its variables are empty."""

    mean: np.ndarray
    inverse: np.ndarray  # P
    rates: np.ndarray  # (variables,) among all rows. Where it is not 0, a feature marks the cells.
    donor_rates: np.ndarray

    @classmethod
    def fit(cls, matrix: Matrix, receives: np.ndarray) -> NormalModel:
        rows = _incomplete_rows(matrix.empty)
        observed = ~matrix.empty[matrix.variable, :_SAMPLE]
        mean, inverse = _normal_model(matrix.x[:, :_SAMPLE], observed, rows[rows < _SAMPLE])
        rates = matrix.empty.mean(axis=1, dtype=np.float32)
        return cls(mean, inverse, rates, empty_rates(matrix.empty, ~receives))

    def fill(self, matrix: Matrix, receives: np.ndarray, rng: np.random.Generator) -> Matrix:
        """Put each empty cell at its conditional mean, and add the features that mark them.

        A recipient that lacks what its donors have would get too typical a value. So its cells are
        drawn about that mean, in so far as the donors do not lack them too.
        """
        x = matrix.x
        variable = matrix.variable
        rows = _incomplete_rows(matrix.empty)
        x -= self.mean[:, None]
        x[matrix.empty[variable]] = 0
        sd = np.sqrt(excess_share(empty_rates(matrix.empty, receives), self.donor_rates))
        for span in spans(len(rows), _CHUNK):
            some = rows[span]
            noise = np.zeros((len(some), len(x)))
            if sd.any():
                noise[receives[some]] = rng.standard_normal((receives[some].sum(), len(x)))
            lacks = matrix.empty[:, some][variable].T.copy()
            pull = -x[:, some].T @ self.inverse
            x[:, some] += solve_on(self.inverse, lacks, pull, noise * sd[variable]).T
        x += self.mean[:, None]
        marked = np.flatnonzero(self.rates)
        return matrix._replace(
            x=np.vstack([x, 2 * (matrix.empty[marked] - self.rates[marked, None])]),
            variable=np.append(variable, np.full(len(marked), -1)),
            curved=np.append(matrix.curved, np.zeros(len(marked), np.bool_)),
        )


def fill_missing(
    matrix: Matrix, receives: np.ndarray, rng: np.random.Generator
) -> tuple[Matrix, NormalModel | None]:
    """The matrix without empty cells, and the model that was fitted to fill them, if any."""
    if not matrix.empty.any():
        return matrix, None
    model = NormalModel.fit(matrix, receives)
    return model.fill(matrix, receives, rng), model


def empty_rates(empty: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return empty[:, rows].sum(axis=1) / max(rows.sum(), 1)


def excess_share(recipient_rates: np.ndarray, donor_rates: np.ndarray) -> np.ndarray:
    """For each variable, the share of the recipients' empty cells beyond the donors' rate."""
    return np.maximum(recipient_rates - donor_rates, 0) / np.maximum(recipient_rates, 1e-12)


def _incomplete_rows(empty: np.ndarray) -> np.ndarray:
    """Those with empty cells, in an order that puts rows with the same ones together."""
    rows = np.flatnonzero(empty.any(axis=0))
    if not len(rows):
        return rows
    return rows[np.lexsort(np.packbits(empty[empty.any(axis=1)][:, rows], axis=0))]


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
        expected, unexplained = _expectations(inverse, mean, lacks, partial)
        before = mean
        mean = (whole_sums + expected.sum(axis=0)) / n
        products = whole_products + expected.T @ expected + unexplained
        inverse = _inverted(products / n - np.outer(mean, mean), n)
        if np.abs(mean - before).max(initial=0) < _SETTLED:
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
    unexplained = np.zeros(inverse.shape)
    at = np.zeros(0, np.int64)
    lower = np.zeros((0, 0))
    covariance = np.zeros((0, 0))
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
                unexplained[at[s], at[t]] += covariance[s, t]
    return out, unexplained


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
    out = np.zeros(b.shape)
    at = np.zeros(0, np.int64)
    lower = np.zeros((0, 0))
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
