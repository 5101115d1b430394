"""ψ under a cap on each donor's load: the KL projection with Σ_j ψ_ij ≤ c as well.

Then ψ_ij ∝ exp(λᵀa_ij - μ_i / d_j), and λ and μ ≥ 0 minimise

    Σ_j d_j log Σ_i exp(λᵀa_ij - μ_i / d_j) + c Σ_i μ_i

by a projected Newton method. Only the donors at their cap enter the Hessian, which is sparse. With
the maximum in place of log Σ exp, a negative value proves that there is no solution.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.parallel import on_threads, single_threaded_blas
from bknn_opt._probabilities.dual import UNDERFLOW
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import BALANCED, Cells

_STEPS, _HALVINGS = 150, 30
_OVERLOAD = 1e-8  # the draw moves this much probability to donors with room
_NEAR_LEAST = 1e-3  # a relaxed gap may exceed the least by this share
_RELAXING = (
    1,
    10,
    1e2,
    1e3,
    1e4,
    1e5,
    1e6,
)  # weights on the squared gaps, each solution starting the next


class Point(NamedTuple):
    lam: np.ndarray
    mu: np.ndarray
    psi: np.ndarray
    value: float
    support: float  # the value with maxima


def loads(cells: Cells, psi: np.ndarray) -> np.ndarray:
    return np.bincount(cells.donors.ravel() + 1, psi.ravel(), len(cells.x) + 1)[1:]


def solve(cells: Cells, cap: int) -> tuple[Solution, np.ndarray]:
    """The solution, and each donor's μ, which is positive where the cap binds."""
    status, steps, point = _Dual(cells, cap, 0.0).minimise()
    return Solution(status, steps, point.psi if status == "optimal" else None), point.mu


def unbalanced(cells: Cells, cap: int, relax: bool) -> Solution:
    """The cap still holds. ψ is nearest to equal, or with `relax` has the least squared gaps."""
    nothing = cells._replace(unit=0 * cells.unit)
    status, steps, best = _Dual(nothing, cap, 0.0).minimise()
    if status != "optimal":
        return Solution("stalled", steps)
    start = best
    for weight in _RELAXING if relax else ():
        status, more, point = _Dual(cells, cap, 1 / weight).minimise(start, best)
        if status != "optimal":
            return Solution("inaccurate", steps, best.psi)
        # The multipliers come to grow in step with the weight, which rises tenfold.
        lam, mu = (new + 10 * (new - old) for new, old in zip(point[:2], best[:2], strict=True))
        steps, best, start = steps + more, point, point._replace(lam=lam, mu=np.maximum(mu, 0))
        # No ψ under the cap has a gap shorter than -support / (n |λ|). Once that is all but
        # reached, a greater weight gains nothing and makes the problem nearly singular.
        reached = len(cells.d) * np.linalg.norm(best.lam) * np.linalg.norm(cells.gap(best.psi))
        if -best.support >= (1 - _NEAR_LEAST) * reached:
            break
    return Solution("optimal", steps, best.psi)


class _Dual:
    """Weights have a mean of 1 here, so that λ and μ are on like scales."""

    def __init__(self, cells: Cells, cap: int, ridge: float) -> None:
        self._cells, self._cap, self._n = cells, cap, len(cells.d)
        self._d, self._ridge = cells.d * self._n, ridge * self._n

    def minimise(self, *starts: Point) -> tuple[Any, int, Point]:
        cells = self._cells
        zero = np.zeros(cells.x.shape[1]), np.zeros(len(cells.x))
        tried = [self._at(each.lam, each.mu) for each in starts] or [self._at(*zero)]
        point, damping = min(tried, key=lambda each: each.value), 1.0
        for steps in range(_STEPS):
            slope = self._n * cells.gap(point.psi) + self._ridge * point.lam
            room = self._cap - loads(cells, point.psi)
            full = np.flatnonzero((point.mu > 0) | (room < 0))
            gap, off = np.abs(slope).max(initial=0) / self._n, np.abs(room[full]).max(initial=0)
            if gap <= BALANCED / 10 and off <= _OVERLOAD:
                return "optimal", steps, point
            size = self._n * np.abs(point.lam).sum() + point.mu.sum()
            if not self._ridge and point.support < -BALANCED * size:
                return "infeasible", steps, point
            step = self._step(point, full, np.append(slope, room[full]), damping * max(gap, off))
            for halving in range(_HALVINGS):
                mu, lam = point.mu.copy(), point.lam + step[: len(slope)] / 2**halving
                mu[full] = np.maximum(mu[full] + step[len(slope) :] / 2**halving, 0)
                promised = (slope * (lam - point.lam)).sum() + (room * (mu - point.mu)).sum()
                trial, noise = self._at(lam, mu), 1e-13 * (abs(point.value) + size)
                if trial.value <= point.value + 1e-4 * min(promised, 0) + noise:
                    break
            else:
                break
            point = trial
            # Relaxed multipliers grow with the weight, too far for steps of a fixed length.
            if self._ridge:
                damping = min(damping * 2**halving, 1) if halving else max(damping / 4, 1e-8)
        return "stalled", steps, point

    def _at(self, lam: np.ndarray, mu: np.ndarray) -> Point:
        psi, fixed = np.zeros(self._cells.donors.shape), self._cap * mu.sum()
        parts = on_threads(
            lambda s: _tilt(self._cells, self._d, lam, mu, s.start, s.stop, psi),
            self._cells.blocks(),
        )
        value, support = np.sum(parts, axis=0) + fixed
        return Point(lam, mu, psi, value + self._ridge * (lam**2).sum() / 2, support)

    def _step(
        self, point: Point, full: np.ndarray, gradient: np.ndarray, error: float
    ) -> np.ndarray:
        """Damped, since the Hessian is singular where some donors are all at their cap."""
        from scipy import sparse
        from scipy.sparse import linalg

        cells, psi, q = self._cells, point.psi, len(point.lam)
        place = np.full(len(cells.x) + 1, -1)
        place[full] = np.arange(len(full))
        j, c = np.nonzero((place >= 0)[cells.donors])
        i, p = place[cells.donors[j, c]], psi[j, c]
        uses = sparse.csr_array((p / np.sqrt(self._d[j]), (j, i)), (self._n, len(full)))
        cross = np.zeros((len(full), q))
        _cross(cells, psi, j, c, i, cross)
        own = cells.spread(psi, self._d)[0]
        own = own + own.T - np.diag(own.diagonal())
        own += np.diag(1e-9 * own.diagonal() + self._ridge + 1e-6 * self._n * error + 1e-12)
        damped = np.bincount(i, p / self._d[j], len(full)) + 1e-2 * min(error, 1) + 1e-13
        among = (sparse.diags_array(damped) - uses.T @ uses).tocsr()
        with single_threaded_blas(), np.errstate(all="ignore"):
            # λ is eliminated. Conjugate gradients suit many dimensions, and factors few.
            through = np.linalg.solve(own, np.column_stack([cross.T, gradient[:q]]))
            wanted, mu = cross @ through[:, -1] - gradient[q:], np.zeros(0)
            if len(full):
                reduced = linalg.LinearOperator(
                    among.shape, lambda v: among @ v - cross @ (through[:, :-1] @ v)
                )
                scale = sparse.diags_array(1 / np.maximum(among.diagonal(), 1e-13))
                mu, failed = linalg.cg(reduced, wanted, rtol=1e-3, maxiter=150, M=scale)
                if failed:
                    solved = linalg.splu(among.tocsc()).solve(np.column_stack([cross, wanted]))
                    inner = np.linalg.solve(own - cross.T @ solved[:, :-1], cross.T @ solved[:, -1])
                    mu = solved[:, -1] + solved[:, :-1] @ inner
            return np.append(-through[:, -1] - through[:, :-1] @ mu, mu)


@kernel
def _tilt(
    cells: Cells,
    d: np.ndarray,
    lam: np.ndarray,
    mu: np.ndarray,
    start: int,
    stop: int,
    psi: np.ndarray,
) -> tuple[float, float]:
    value, support = 0.0, 0.0
    for j in range(start, stop):
        top, total = -np.inf, 0.0
        for c in range(cells.counts[j]):
            i = cells.donors[j, c]
            score = -mu[i] / d[j]
            for s in range(len(lam)):
                score += lam[s] * cells.unit[j, s] * (cells.x[i, s] - cells.own[j, s])
            psi[j, c], top = score, max(top, score)
        for c in range(cells.counts[j]):
            below = psi[j, c] - top
            psi[j, c] = np.exp(below) if below > UNDERFLOW else 0.0
            total += psi[j, c]
        for c in range(cells.counts[j]):
            psi[j, c] /= total
        value, support = value + d[j] * (top + np.log(total)), support + d[j] * top
    return value, support


@kernel
def _cross(
    cells: Cells,
    psi: np.ndarray,
    js: np.ndarray,
    cs: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """The Hessian between μ and λ, from the cells (js, cs) of the donors at `places`."""
    mean = np.zeros(out.shape[1])
    for n in range(len(js)):
        j, c = js[n], cs[n]
        for s in range(len(mean)):
            if n == 0 or js[n - 1] != j:
                mean[s] = 0.0
                for other in range(cells.counts[j]):
                    mean[s] += psi[j, other] * cells.x[cells.donors[j, other], s]
            out[places[n], s] -= (
                psi[j, c] * cells.unit[j, s] * (cells.x[cells.donors[j, c], s] - mean[s])
            )
