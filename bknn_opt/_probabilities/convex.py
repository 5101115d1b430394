"""The KL projection, stated directly in cvxpy.

    minimise    Σ_j d_j Σ_i ψ_ij log(ψ_ij / ψ⁰_ij)
    subject to  Σ_i ψ_ij = 1                    equation (13)
                Σ_j d_j Σ_i ψ_ij a_ij = 0       equation (15)

Only cells have an unknown, which gives (12), and the logarithm gives (14). The paper states no
objective for ψ; this is the one whose minimum has the form that its Algorithm 1 produces.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bknn_opt._compute.interruptible import interruptibly
from bknn_opt._compute.small import independent_columns
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import BALANCED, Cells
from bknn_opt.errors import InputError

MAX_CELLS = 1_000_000

_SECONDS = 300.0
_CLARABEL = {"solver": "CLARABEL", "time_limit": _SECONDS, "max_threads": 1}
_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
# On the boundary Clarabel cannot certify a tight tolerance, and on some exponential cones it
# stalls. Its usual tolerance and shorter steps mostly cure both, and SCS is the last resort.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    _CLARABEL | dict.fromkeys(_TOLERANCES, 1e-10),
    _CLARABEL | dict.fromkeys(_TOLERANCES, 1e-8) | {"max_step_fraction": 0.8},
    {"solver": "SCS", "time_limit_secs": _SECONDS, "eps": 1e-9, "max_iters": 50_000},
)


def solve(cells: Cells, cap: int | None = None) -> Solution:
    import cvxpy as cp
    from scipy import sparse

    j, c = listed_cells(cells)
    d = cells.d[j] * len(cells.d)
    a = well_scaled(cells.a()[j, c], d)
    psi0 = cells.uniform()[j, c]
    by_recipient = sparse.csr_array((np.ones(len(j)), (j, np.arange(len(j)))))

    psi = cp.Variable(len(j))
    divergence = d @ cp.rel_entr(psi, psi0)
    one_donor_each = by_recipient @ psi == 1
    balance = [(d * column) @ psi == 0 for column in a.T]
    by_donor = sparse.csr_array((np.ones(len(j)), (cells.donors[j, c], np.arange(len(j)))))
    loads = [by_donor @ psi <= cap] if cap else []
    model = cp.Problem(cp.Minimize(divergence), [one_donor_each, *balance, *loads])
    return best_answer(model, psi, cells, cells.gap)


def can_hold(cells: Cells) -> bool:
    return cells.counts.sum() <= MAX_CELLS


def listed_cells(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's recipient and place in the list."""
    j, c = np.nonzero(cells.donors >= 0)
    if not can_hold(cells):
        raise InputError(
            f"solver='cvxpy' takes up to {MAX_CELLS:,} cells (recipients × k) in a class, and "
            f"this one has {len(j):,}. Use solver='newton', which gives the same probabilities."
        )
    return j, c


def best_answer(
    model: Any, psi: Any, cells: Cells, gap: Callable[[np.ndarray], np.ndarray]
) -> Solution:
    """Solve the model, and accept its `psi` only if the `gap` recomputed from it is zero."""
    import cvxpy as cp

    best = Solution("stalled", 0)
    for settings in _ATTEMPTS:
        if best.psi is not None and settings["solver"] == "SCS":
            break  # it would take far longer to do no better
        if not _run(model, settings):
            continue
        iterations = int(model.solver_stats.num_iters or 0)
        if model.status == cp.INFEASIBLE:
            return Solution("infeasible", iterations)
        if psi.value is None or model.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            continue
        found = np.zeros(cells.donors.shape)
        found[cells.donors >= 0] = np.maximum(psi.value, 0)
        found /= found.sum(axis=1, keepdims=True)
        if np.abs(gap(found)).max(initial=0) <= BALANCED:
            if model.status == cp.OPTIMAL:
                return Solution("optimal", iterations, found, solver="cvxpy")
            if best.psi is None:
                best = Solution("inaccurate", iterations, found, solver="cvxpy")
    return best


def well_scaled(a: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The independent columns of `a`, each with a mean square of 1."""
    moments = np.einsum("c,cs,ct->st", d, a, a) / len(a)
    kept = independent_columns(moments)
    return a[:, kept] / np.sqrt(moments.diagonal()[kept])


def _run(model: Any, settings: dict[str, Any]) -> bool:
    import cvxpy as cp

    def attempt() -> None:
        options = dict(settings)
        data, chain, inverse = model.get_problem_data(options.pop("solver"), solver_opts=options)
        answer = chain.solve_via_data(model, data, solver_opts=options)
        # SCS takes Ctrl-C for itself, and cvxpy would pass that off as a failure to converge.
        if settings["solver"] == "SCS" and answer["info"]["status"] == "interrupted":
            raise KeyboardInterrupt
        model.unpack_results(answer, chain, inverse)

    with warnings.catch_warnings():
        # The status carries the same news to the caller.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            interruptibly(attempt)
        except cp.SolverError:
            return False
    return True
