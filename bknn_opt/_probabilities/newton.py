"""The default solver: Newton's method on the dual. It gives the answer of the paper's Algorithm 1.

For a plain model, that is the dual of one class (see `dual`). Any further constraints are rows
G g + A ψ ≤ b or = b, on the classes' gaps g and on ψ. Their multipliers w tilt each class:

    ψ_ij ∝ ψ⁰_ij exp(λ_cᵀa_ij - (Aᵀw)_ij / d_j),    with λ_c centred on -(Gᵀw)_c / D_c

So for a given w the classes are independent, and each is solved by itself. What remains is a dual
in w alone, with w ≥ 0 for an inequality. Its gradient is the room left in each row, b - G g - A ψ.
The same trust-region loop minimises it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._probabilities.dual import PROOF_MARGIN, ClassDual, damped_step, probabilities
from bknn_opt._probabilities.solution import Solution
from bknn_opt._probabilities.trust_region import (
    CONVERGED,
    GOAL,
    INFEASIBLE,
    ClassMinima,
    minimise,
    minimise_class,
    minimise_classes,
)
from bknn_opt._problem import BALANCED, HARD, Cells, Model

_JOINT_GOAL = 10 * GOAL  # the slope at which each row is within its tolerance
_DENSE_ROWS = 200  # a Hessian with no more rows than this is solved as a dense matrix
_RETRIES = 40  # of a step that promises no fall, each with half the radius
_GROWTH = 10  # of the penalties' weights, from one point of the path to the next


def solve(model: Model, lam: np.ndarray | None = None) -> Solution:
    """The ψ that minimises the model, or multipliers that prove there is none.

    A model of one class with constraints can start from `lam`, the λ that balances it without them.
    """
    if model.is_plain:
        return _solve_plain(model.cells)
    *_, (status, iterations, point) = path(model, lam)
    ends = np.cumsum([rows.size for rows in model.rows[1:]], dtype=np.int64)
    multipliers = tuple(np.split(point.multipliers, ends[:-1]))
    if status == CONVERGED:
        return Solution("optimal", iterations, point.classes.psi, multipliers=multipliers)
    if status == INFEASIBLE:
        return Solution("infeasible", iterations, multipliers=multipliers)
    return Solution("stalled", iterations, multipliers=multipliers)


def path(model: Model, lam: np.ndarray | None = None) -> Iterator[tuple[int, int, JointPoint]]:
    """The status, the steps so far and the minimum, as the penalties rise to their full weights.

    Under a heavy penalty an inequality makes the dual nearly piecewise linear, so that Newton's
    method crawls unless it starts close by. Without one, the full weights are taken at once. The
    path ends at the first failure.
    """
    weights = np.hstack([model.balance.weight, *(rows.weight for rows in model.rows[1:])])
    heaviest = weights[weights < HARD].max(initial=1)
    # All penalties rise in proportion. This is the weight that the heaviest has reached.
    reached = 1.0 if any(rows.at_most for rows in model.rows) else heaviest
    starts: list[tuple[np.ndarray, np.ndarray]] = []
    if lam is not None:
        starts.append((np.zeros(sum(rows.size for rows in model.rows[1:])), lam[None]))
    before = None
    iterations = 0
    while True:
        status, steps, point = JointDual(model, reached / heaviest).minimise(starts)
        iterations += steps
        yield status, iterations, point
        if status != CONVERGED or reached >= heaviest:
            return
        reached = min(reached * _GROWTH, heaviest)
        starts = [(point.multipliers, point.classes.lam)]
        if before is not None:  # the multipliers become linear in the weights, so extrapolate
            w = point.multipliers + _GROWTH * (point.multipliers - before.multipliers)
            lam = point.classes.lam + _GROWTH * (point.classes.lam - before.classes.lam)
            starts.append((w, lam))
        before = point


def _solve_plain(cells: Cells) -> Solution:
    zero = np.zeros(cells.x.shape[1])
    status, iterations, point = minimise_class(ClassDual(cells, zero), zero)
    lam = point.multipliers
    if status == INFEASIBLE:
        return Solution("infeasible", iterations, direction=lam / point.size)
    if status != CONVERGED:
        return Solution("stalled", iterations)
    psi = np.zeros(cells.donors.shape)
    boundary, _ = probabilities(cells, lam, damped_step(point, np.inf, np.inf)[1], psi)
    if boundary and np.abs(cells.gap(psi)).max() > BALANCED:
        boundary, _ = probabilities(cells, lam, zero, psi)
    return Solution("optimal", iterations, psi, boundary=boundary, lam=lam)


@dataclass(frozen=True)
class JointPoint:
    """The dual at some w, with each class at its own minimum. Compare `ClassPoint`."""

    multipliers: np.ndarray  # (rows,) w
    value: float
    gradient: np.ndarray
    slope: float
    size: float
    infeasible: bool
    support: float
    free: np.ndarray  # the rows whose w may move: equalities, and inequalities that bind
    classes: ClassMinima


class JointDual:
    """The dual in w of a model that is not plain, with each penalty at this `strength`, up to 1."""

    def __init__(self, model: Model, strength: float = 1.0) -> None:
        from scipy import sparse

        self._model = model
        self._starts = np.array([0, *(span.stop for span in model.spans)])
        self._class_ridge = np.full(len(model.spans), 1 / (strength * model.balance.weight))
        self._shape = len(model.spans), model.cells.x.shape[1]
        rows = model.rows[1:]
        sizes = [each.size for each in rows]

        def stacked(name: str, width: int) -> Any:
            given = [(getattr(each, name), each.size) for each in rows] or [(None, 0)]
            parts = [sparse.csr_array((n, width)) if m is None else m for m, n in given]
            return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

        def by_row(name: str) -> np.ndarray:
            parts = (np.broadcast_to(getattr(each, name), each.size) for each in rows)
            return np.concatenate([np.zeros(0), *parts])

        self._on_gaps = stacked("on_gaps", self._shape[0] * self._shape[1])
        self._on_cells = stacked("on_cells", model.cells.donors.size)
        self._limit = by_row("limit")
        self._lowest = np.where(by_row("at_most"), 0, -np.inf)
        self._ridge = 1 / (strength * by_row("weight"))  # 0 for a hard row
        self._tolerance = by_row("tolerance")
        self._constraint = np.repeat(np.arange(len(rows)), sizes)
        self._all_hard = not (self._class_ridge.any() or self._ridge.any())

    def minimise(
        self, starts: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[int, int, JointPoint]:
        """From the best of some `starts`, each a w and a λ, or else from zero."""
        starts = starts or ((np.zeros(len(self._limit)), np.zeros(self._shape)),)
        with single_threaded_blas():
            points = (self.at(np.maximum(w, self._lowest), lam) for w, lam in starts)
            first = min(points, key=lambda point: point.value)
            status, iterations, point = minimise(self, first, _JOINT_GOAL)
        return status, iterations + int(first.classes.steps.max()), point

    def at(self, w: np.ndarray, lam: np.ndarray) -> JointPoint:
        """Each class starts from its row of `lam`."""
        model = self._model
        centres = -(self._on_gaps.T @ w).reshape(self._shape) / model.share[:, None]
        cells = model.cells._replace(log_prior=self._tilted_prior(w))
        minima = minimise_classes(cells, self._starts, centres, self._class_ridge, lam)
        used = self._on_gaps @ minima.gaps.ravel() + self._on_cells @ minima.psi.ravel()
        gradient = self._limit - used + self._ridge * w
        free = np.flatnonzero((w > self._lowest) | (gradient < 0))
        slope = _JOINT_GOAL * np.abs(gradient / self._tolerance)[free].max(initial=0)
        size = np.abs(w).max(initial=0) + np.abs(minima.lam).max(initial=0)
        support = model.share @ minima.tops + self._limit @ w
        value = model.share @ minima.values + self._limit @ w + self._ridge @ w**2 / 2
        if (minima.status != CONVERGED).any():
            value = slope = np.inf  # so that the point is neither kept nor taken as solved
        unbounded = self._all_hard and support < -PROOF_MARGIN * size
        return JointPoint(
            multipliers=w,
            value=value,
            gradient=gradient,
            slope=slope,
            size=size,
            infeasible=unbounded or INFEASIBLE in minima.status,
            support=support,
            free=free,
            classes=minima,
        )

    def _tilted_prior(self, w: np.ndarray) -> np.ndarray:
        """log ψ⁰_ij - (Aᵀw)_ij / d_j."""
        cells = self._model.cells
        if not self._on_cells.nnz:
            return cells.log_prior
        tilt = (self._on_cells.T @ w).reshape(cells.donors.shape)
        tilt /= -self._model.d[:, None]
        return tilt + cells.log_prior if cells.log_prior.size else tilt

    def step(self, point: JointPoint, radius: float) -> tuple[JointPoint, np.ndarray, float]:
        """As `ClassDual.step`. A w that would turn negative stops at zero."""
        free = point.free
        step = np.zeros(len(point.multipliers))
        if not len(free) or point.value == np.inf:
            return point, step, 0.0
        hessian = self.hessian(point)
        gradient = point.gradient[free]
        # Each constraint is damped by its own violation, since their scales differ.
        largest = np.zeros(len(self._model.constraints))
        np.maximum.at(largest, self._constraint[free], np.abs(gradient))
        floor = (self._lowest - point.multipliers)[free]
        for _ in range(_RETRIES):
            move = hessian.solve(-gradient, largest[self._constraint[free]] / radius)
            step[free] = np.maximum(move, floor)
            promised = -step[free] @ (gradient + hessian.times(step[free]) / 2)
            if promised > 0:
                break
            # Stopping at zero, or rounding, spoilt it. More damping turns it towards the gradient.
            radius = min(radius, np.abs(move).max()) / 2
        lam = point.classes.lam + hessian.change_in_lam(step[free]).reshape(self._shape)
        return self.at(np.maximum(point.multipliers + step, self._lowest), lam), step, promised

    def hessian(self, point: JointPoint) -> _Hessian:
        """In the free rows, allowing for how each class's λ follows w."""
        from scipy import sparse

        model = self._model
        on_gaps = self._on_gaps[point.free]
        on_cells = self._on_cells[point.free]
        direct = sparse.diags_array(self._ridge[point.free], format="csr")
        cross = sparse.csr_array(on_gaps.shape)
        if on_gaps.nnz:
            q = self._shape[1]
            scaled = on_gaps * np.repeat(self._class_ridge, q)
            direct += (scaled / np.repeat(model.share, q)) @ on_gaps.T
            cross -= scaled
        if on_cells.nnz:
            among, with_gaps = _covariances(model, point.classes.psi, on_cells)
            direct += among
            cross += with_gaps
        blocks = point.classes.hessians + np.tril(point.classes.hessians, -1).transpose(0, 2, 1)
        # Collinear columns make a block singular, and a constant column makes it zero.
        blocks += np.eye(self._shape[1]) * (1e-12 * blocks + 1e-16)
        return _Hessian(direct, cross, blocks * model.share[:, None, None])


class _Hessian:
    """direct - cross · blocks⁻¹ · crossᵀ: the Schur complement that eliminates the classes' λ.

    `blocks` is (classes, q, q), the diagonal blocks of a matrix. The other two are sparse.
    """

    def __init__(self, direct: Any, cross: Any, blocks: np.ndarray) -> None:
        self._direct = direct
        self._cross = cross
        self._transposed = cross.T.tocsr()
        self._blocks = blocks
        self._inverses = np.linalg.inv(blocks)

    def change_in_lam(self, step: np.ndarray) -> np.ndarray:
        """For one step in w, or for several side by side."""
        right_side = self._transposed @ step
        by_class = right_side.reshape(*self._blocks.shape[:2], right_side[:1].size)
        return (self._inverses @ by_class).reshape(right_side.shape)

    def times(self, step: np.ndarray) -> np.ndarray:
        return self._direct @ step - self._cross @ self.change_in_lam(step)

    def solve(self, wanted: np.ndarray, damping: np.ndarray) -> np.ndarray:
        """The Hessian's shape chooses the method: dense, conjugate gradients, or sparse factors."""
        from scipy import sparse
        from scipy.sparse import linalg

        n = len(wanted)
        diagonal = self._direct.diagonal()
        damping = damping + 1e-12 * diagonal.max() + 1e-300
        if n <= _DENSE_ROWS:
            return np.linalg.solve(self.times(np.eye(n)) + np.diag(damping), wanted)
        move, failed = linalg.cg(
            linalg.LinearOperator((n, n), lambda step: self.times(step) + damping * step),
            wanted,
            rtol=1e-3,
            maxiter=150,
            M=sparse.diags_array(1 / (diagonal + damping)),
        )
        if not failed:
            return move
        # Conjugate gradients are slow where donors form long chains, as in one dimension. There
        # the factors of the system in w and λ together stay sparse.
        damped = self._direct + sparse.diags_array(damping)
        system: Any = [[damped, self._cross], [self._transposed, sparse.block_diag(self._blocks)]]
        factors = linalg.splu(sparse.block_array(system, format="csc"), diag_pivot_thresh=0)
        return factors.solve(np.append(wanted, np.zeros(self._cross.shape[1])))[:n]


def _covariances(model: Model, psi: np.ndarray, on_cells: Any) -> tuple[Any, Any]:
    """Under ψ, the rows' covariances within the lists: with each other, and with the gaps."""
    from scipy import sparse

    n = on_cells.shape[0]
    places = on_cells.indices.astype(np.int64)
    starts = on_cells.indptr.astype(np.int64)
    j = places // psi.shape[1]
    mass = on_cells.data * psi.ravel()[places]
    # Cov(u, v) = E[uv] - E[u] E[v]. Only the cells that the rows touch matter, and they are few.
    cells, cell = np.unique(places, return_inverse=True)
    weighted, plain = (
        sparse.csr_array((entries, cell, starts), (n, len(cells)))
        for entries in (mass / model.d[j], on_cells.data)
    )
    means = sparse.csr_array((mass / np.sqrt(model.d[j]), j, starts), (n, len(psi)))

    # A row's cells are in order, so those of one class come together.
    row = np.repeat(np.arange(n), np.diff(starts))
    pair = row * len(model.spans) + model.class_of[j]
    new_pair = np.diff(pair, prepend=-1) != 0
    sums = _centred_sums(model.cells, psi, places, mass, new_pair.cumsum() - 1, new_pair.sum())
    q = sums.shape[1]
    columns = (model.class_of[j[new_pair], None] * q + np.arange(q)).ravel()
    entries = sums.ravel(), (row[new_pair].repeat(q), columns)
    with_gaps = sparse.csr_array(entries, (n, len(model.spans) * q))
    return weighted @ plain.T - means @ means.T, with_gaps


@kernel
def _centred_sums(
    cells: Cells, psi: np.ndarray, places: np.ndarray, mass: np.ndarray, group: np.ndarray, n: int
) -> np.ndarray:
    """Σ mass · (a_ij less its mean over j's list), over n groups of cells at these flat places."""
    n_m, k = psi.shape
    q = cells.x.shape[1]
    means = np.zeros((n_m, q))
    known = np.zeros(n_m, np.bool_)
    sums = np.zeros((n, q))
    for entry in range(len(places)):
        j, c = divmod(places[entry], k)
        if not known[j]:
            known[j] = True
            for other in range(cells.counts[j]):
                i = cells.donors[j, other]
                for s in range(q):
                    means[j, s] += psi[j, other] * (cells.x[i, s] - cells.own[j, s])
        for s in range(q):
            difference = cells.x[cells.donors[j, c], s] - cells.own[j, s]
            sums[group[entry], s] += mass[entry] * cells.unit[j, s] * (difference - means[j, s])
    return sums
