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
from bknn_opt._probabilities import Solution
from bknn_opt._probabilities.newton import PROOF_MARGIN
from bknn_opt._problem import BALANCED, Cells
from bknn_opt.errors import SolverError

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
    """Both witnesses: the gap of some ψ, recomputed from it, and a direction."""

    gap: np.ndarray
    direction: np.ndarray
    psi: np.ndarray | None = None  # if the LP had an unknown for each cell


def full(cells: Cells, cap: int | None = None) -> PhaseOne:
    """The LP with one unknown a cell. Under a `cap`, the direction alone is no proof."""
    j, c = np.nonzero(cells.donors >= 0)
    # Entries of order one suit the solver's absolute tolerances.
    weights = cells.d[j] * len(cells.d)
    limits = {} if cap is None else _cap_rows(cells.donors[j, c], cells.x.shape[1], cap)
    shares, direction = _solve(weights[:, None] * cells.a()[j, c], j, **limits)
    psi = np.zeros(cells.donors.shape)
    psi[j, c] = shares
    return PhaseOne(cells.gap(psi), direction, psi)


def balanced_psi(cells: Cells, cap: int | None = None) -> Solution:
    """Some ψ that balances. It lies at a vertex, so it is far from the KL projection."""
    found = full(cells, cap)
    if np.abs(found.gap).max(initial=0) > BALANCED:
        return Solution("infeasible", 0)
    return Solution("inaccurate", 0, found.psi, solver="highs")


def _cap_rows(donors: np.ndarray, q: int, cap: int) -> dict[str, Any]:
    """Σ_j ψ_ij ≤ cap for each donor, as arguments of `linprog`."""
    from scipy import sparse

    m = len(donors)
    loads = sparse.csr_array((np.ones(m), (donors, np.arange(m))), (donors.max() + 1, m + 2 * q))
    return {"A_ub": loads, "b_ub": np.full(loads.shape[0], cap)}


def by_columns(furthest: Callable[[np.ndarray], np.ndarray], q: int) -> PhaseOne:
    """The LP for any number of cells, by column generation: unknowns are added as they help.

    `furthest(λ)` is the gap when each recipient takes its donor with the largest λᵀa_ij. A small
    LP, with only q + 1 rows, mixes the gaps found so far, and its λ gives the next one.
    """
    gaps = [furthest(np.zeros(q))]
    for _ in range(_MAX_ROUNDS):
        shares, direction = _solve(np.array(gaps), np.zeros(len(gaps), np.int64))
        gap = np.einsum("v,vq->q", shares, np.array(gaps))
        size = np.abs(gap).sum()
        gaps.append(furthest(direction))
        if size <= PROOF_MARGIN or size + direction @ gaps[-1] <= 1e-6 * size + PROOF_MARGIN:
            return PhaseOne(gap, direction)
    raise SolverError(
        f"The feasibility LP did not finish in {_MAX_ROUNDS:,} rounds, which proves nothing "
        "either way. Try fewer balancing variables."
    )


def _solve(columns: np.ndarray, group: np.ndarray, **limits: Any) -> tuple[np.ndarray, np.ndarray]:
    """Mix the `columns` (m, q) within each group so that their sum has the least 1-norm."""
    from scipy import sparse
    from scipy.optimize import linprog

    m, q = columns.shape
    one_each = sparse.csr_array((np.ones(m), (group, np.arange(m))))
    slack = sparse.csr_array(np.eye(q))
    rows: Any = [[sparse.csr_array(columns.T), -slack, slack], [one_each, None, None]]
    program = partial(
        linprog,
        np.append(np.zeros(m), np.ones(2 * q)),
        A_eq=sparse.block_array(rows),
        b_eq=np.append(np.zeros(q), np.ones(one_each.shape[0])),
        **limits,
    )
    for settings in _ATTEMPTS:
        if (answer := interruptibly(partial(program, **settings))).success:
            shares = np.maximum(answer.x[:m], 0)
            return shares / (one_each @ shares)[group], answer.eqlin.marginals[:q]
    raise SolverError(
        "The feasibility LP failed, which proves nothing either way. Balance fewer variables, or "
        "set on_infeasible to 'relax'."
    )
