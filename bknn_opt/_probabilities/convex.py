"""The KL projection, stated directly in cvxpy.

    minimise    Σ_j d_j Σ_i ψ_ij log(ψ_ij / ψ⁰_ij)
    subject to  Σ_i ψ_ij = 1                    equation (13)
                Σ_j d_j Σ_i ψ_ij a_ij = 0       equation (15)

Only cells have an unknown, which gives (12), and the logarithm gives (14). The paper states no
objective for ψ; this is the one whose minimum has the form that its Algorithm 1 produces. Each of a
model's constraints adds its rows if they are hard, and their weighted squares if they are soft.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from bknn_opt._compute.interruptible import interruptibly
from bknn_opt._compute.small import independent_columns
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import HARD, Cells, Model
from bknn_opt.errors import InputError

MAX_CELLS = 1_000_000

_SECONDS = 300.0
_CLARABEL = {"solver": "CLARABEL", "time_limit": _SECONDS, "max_threads": 1}
_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
# On some exponential cones Clarabel stalls, which shorter steps mostly cure. On the boundary it can
# certify only its usual tolerance, which leaves errors of 1e-5 in ψ. SCS is the last resort.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    _CLARABEL | dict.fromkeys(_TOLERANCES, 1e-10),
    _CLARABEL | dict.fromkeys(_TOLERANCES, 1e-10) | {"max_step_fraction": 0.8},
    _CLARABEL | dict.fromkeys(_TOLERANCES, 1e-8) | {"max_step_fraction": 0.8},
    {"solver": "SCS", "time_limit_secs": _SECONDS, "eps": 1e-9, "max_iters": 50_000},
)


def solve(model: Model) -> Solution:
    import cvxpy as cp
    from scipy import sparse

    cells = model.cells
    j, c = np.nonzero(cells.donors >= 0)
    if not can_hold(cells):
        raise InputError(
            f"solver='cvxpy' takes up to {MAX_CELLS:,} cells (recipients × k) in a class, and "
            f"this one has {len(j):,}. Use solver='newton', which gives the same probabilities."
        )
    # Everything is multiplied by n_m, so that a cell's coefficients are near 1.
    n_m = len(cells.d)
    by_recipient = sparse.csr_array((np.ones(len(j)), (j, np.arange(len(j)))))

    psi = cp.Variable(len(j))
    objective = n_m * model.d[j] @ cp.rel_entr(psi, cells.psi0()[j, c])
    constraints = [by_recipient @ psi == 1]
    for rows, matrix in zip(model.rows, model.matrices(), strict=True):
        weight = np.broadcast_to(rows.weight, rows.size)
        soft = np.flatnonzero(weight < HARD)
        hard = np.flatnonzero((weight == HARD) & (np.diff(matrix.indptr) > 0))
        if len(soft):
            excess = matrix[soft] @ psi - rows.limit
            violation = cp.pos(excess) if rows.at_most else excess
            objective += n_m * weight[soft] / 2 @ cp.square(violation)
        if len(hard) and rows.at_most:
            constraints.append(n_m * matrix[hard] @ psi <= n_m * rows.limit)
        elif len(hard):
            kept, scale = _independent_rows(matrix[hard], model.d[j])
            constraints.append(cp.multiply(scale, matrix[hard[kept]] @ psi - rows.limit) == 0)
    return best_answer(cp.Problem(cp.Minimize(objective), constraints), psi, model)


def can_hold(cells: Cells) -> bool:
    return cells.counts.sum() <= MAX_CELLS


def best_answer(program: Any, psi: Any, model: Model) -> Solution:
    """Solve cvxpy's program, and accept its `psi` only if it keeps the model's constraints."""
    import cvxpy as cp

    real = model.cells.donors >= 0
    best = Solution("stalled", 0)
    for settings in _ATTEMPTS:
        if best.psi is not None and settings["solver"] == "SCS":
            break  # it would take far longer to do no better
        if not _run(program, settings):
            continue
        iterations = int(program.solver_stats.num_iters or 0)
        if program.status == cp.INFEASIBLE:
            return Solution("infeasible", iterations)
        if psi.value is None or program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            continue
        found = np.zeros(real.shape)
        found[real] = np.maximum(psi.value, 0)
        found /= found.sum(axis=1, keepdims=True)
        if model.holds(found):
            if program.status == cp.OPTIMAL:
                return Solution("optimal", iterations, found, solver="cvxpy")
            if best.psi is None:
                best = Solution("inaccurate", iterations, found, solver="cvxpy")
    return best


def _independent_rows(matrix: Any, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Interior-point solvers need equations of full rank and like size.

    Returns the rows to keep, and factors that give their entries a mean square of about 1.
    """
    products = ((matrix / d) @ matrix.T).toarray()
    kept = independent_columns(products)
    return kept, np.sqrt(d.sum() / products.diagonal()[kept]) / d.mean()


def _run(program: Any, settings: dict[str, Any]) -> bool:
    import cvxpy as cp

    def attempt() -> None:
        options = dict(settings)
        data, chain, inverse = program.get_problem_data(options.pop("solver"), solver_opts=options)
        answer = chain.solve_via_data(program, data, solver_opts=options)
        # SCS takes Ctrl-C for itself, and cvxpy would pass that off as a failure to converge.
        if settings["solver"] == "SCS" and answer["info"]["status"] == "interrupted":
            raise KeyboardInterrupt
        program.unpack_results(answer, chain, inverse)

    with warnings.catch_warnings():
        # The status carries the same news to the caller.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            interruptibly(attempt)
        except cp.SolverError:
            return False
    return True
