"""Whether any ψ meets equations (12) to (15), as a linear program (LP) solved by HiGHS.

    minimise    Σ_q |gap_q|,    gap = Σ_j d_j Σ_i ψ_ij a_ij       how far (15) fails
    subject to  Σ_i ψ_ij = 1,    ψ ≥ 0                            equations (13) and (14)

An LP that only seeks a feasible point is called phase one. Balance is possible exactly when its
optimum is zero. The multipliers of the gap rows are a direction λ, |λ_q| ≤ 1, whose support
Σ_j d_j max_i λᵀa_ij, the most that λᵀgap can be, is minus the optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bknn_opt._compute.interruptible import interruptibly
from bknn_opt._probabilities.dual import PROOF_MARGIN
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import BALANCED, HARD, Model
from bknn_opt.errors import SolverError

_System = tuple[Any, np.ndarray]  # a matrix, and its right-hand side
_MAX_ROUNDS = 3000
_HIGHS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "time_limit": 120.0,
}
# Where the simplex method cannot meet those tolerances, another route usually can. Every answer
# is checked afterwards, so the usual tolerances are a safe last try.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"options": _HIGHS},
    {"options": _HIGHS | {"presolve": False}, "method": "highs-ipm"},
    {"options": {"time_limit": _HIGHS["time_limit"]}},
)


@dataclass(frozen=True)
class PhaseOne:
    """The least gap, recomputed from the LP's ψ, and the direction that proves it least."""

    gap: np.ndarray
    direction: np.ndarray
    psi: np.ndarray | None = None  # if the LP had an unknown for each cell


def full(model: Model) -> PhaseOne:
    """The LP with one unknown a cell, for the model's hard constraints.

    Equations may be missed, at a cost, and inequalities must hold. If there are any of those, the
    direction alone is no proof.
    """
    from scipy import sparse

    real = model.cells.donors >= 0
    n_m = len(real)
    equations: list[_System] = []
    inequalities: list[_System] = []
    for rows, matrix in zip(model.rows, model.matrices(), strict=True):
        hard = np.flatnonzero(np.broadcast_to(rows.weight == HARD, rows.size))
        # Entries of order one suit the solver's absolute tolerances.
        system = n_m * matrix[hard], np.full(len(hard), n_m * rows.limit)
        (inequalities if rows.at_most else equations).append(system)

    def stacked(parts: list[_System]) -> _System:
        matrices, limits = zip(*parts, strict=True)
        return sparse.vstack(matrices), np.concatenate(limits)

    equation = stacked(equations)
    inequality = stacked(inequalities) if inequalities else None
    shares, direction = _solve(equation, real.nonzero()[0], inequality)
    psi = np.zeros(real.shape)
    psi[real] = shares
    return PhaseOne((equation[0] @ shares - equation[1]) / n_m, direction, psi)


def balanced_psi(model: Model) -> Solution:
    """Some ψ that keeps the hard constraints. It is a vertex, so far from the KL projection."""
    found = full(model)
    if np.abs(found.gap).max(initial=0) > BALANCED:
        return Solution("infeasible", 0)
    return Solution("inaccurate", 0, found.psi, solver="highs")


def by_columns(furthest: Callable[[np.ndarray], np.ndarray], q: int) -> PhaseOne:
    """The LP for any number of cells, by column generation: unknowns are added as they help.

    `furthest(λ)` is the gap when each recipient takes its donor with the largest λᵀa_ij. A small
    LP, with only q + 1 rows, mixes the gaps found so far, and its λ gives the next one.
    """
    gaps = [furthest(np.zeros(q))]
    for _ in range(_MAX_ROUNDS):
        shares, direction = _solve((np.array(gaps).T, np.zeros(q)), np.zeros(len(gaps), np.int64))
        gap = np.einsum("v,vq->q", shares, np.array(gaps))
        size = np.abs(gap).sum()
        gaps.append(furthest(direction))
        if size <= PROOF_MARGIN or size + direction @ gaps[-1] <= 1e-6 * size + PROOF_MARGIN:
            return PhaseOne(gap, direction)
    raise SolverError(
        f"The feasibility LP did not finish in {_MAX_ROUNDS:,} rounds, which proves nothing "
        "either way. Try fewer balancing variables."
    )


def _solve(
    equation: _System, group: np.ndarray, inequality: _System | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Shares that sum to 1 in each group and miss the `equation` least, and its multipliers."""
    from scipy import sparse
    from scipy.optimize import linprog

    matrix, wanted = equation
    q, m = matrix.shape
    one_each = sparse.csr_array((np.ones(m), (group, np.arange(m))))
    slack = sparse.eye_array(q)
    rows: Any = [[sparse.csr_array(matrix), -slack, slack], [one_each, None, None]]
    program = partial(
        linprog,
        np.append(np.zeros(m), np.ones(2 * q)),
        A_eq=sparse.block_array(rows),
        b_eq=np.append(wanted, np.ones(one_each.shape[0])),
    )
    if inequality is not None:
        matrix, limits = inequality
        no_slack = sparse.csr_array((len(limits), 2 * q))
        program = partial(program, A_ub=sparse.hstack([matrix, no_slack]), b_ub=limits)
    for settings in _ATTEMPTS:
        if (answer := interruptibly(partial(program, **settings))).success:
            shares = np.maximum(answer.x[:m], 0)
            return shares / (one_each @ shares)[group], answer.eqlin.marginals[:q]
    raise SolverError(
        "The feasibility LP failed, which proves nothing either way. Balance fewer variables, or "
        "set on_infeasible to 'relax'."
    )
