"""The first stage of the method (Section 4.3): the donor probabilities ψ.

ψ must stay on the neighbour lists (equation 12), sum to 1 for each recipient (13), be non-negative
(14) and balance (15). Of all such ψ we take the nearest to ψ⁰ = 1/k in Kullback-Leibler divergence,
"the KL projection". Each of the three solvers takes `Cells` and returns a `Solution`.
"""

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
