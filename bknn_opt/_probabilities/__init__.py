"""Donor probabilities psi, three ways. Each solver takes `Cells` and returns a `Solution`."""

from collections.abc import Callable

from bknn_opt._probabilities import convex, newton, raking
from bknn_opt._probabilities.solution import Solution, kl_divergence
from bknn_opt._problem import Cells

SOLVERS: dict[str, Callable[[Cells], Solution]] = {
    "newton": newton.solve,
    "raking": raking.solve,
    "cvxpy": convex.solve,
}

__all__ = ["SOLVERS", "Solution", "kl_divergence"]
