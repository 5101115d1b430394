"""One imputation class as arrays: `problem` holds its rows, `cells` its neighbour lists, and
`model` the constraints on its probabilities.

A recipient is a row with a missing value, and a donor a row whose value it may take. The symbols
are those of Hasler and Tillé, "Balanced k-nearest neighbor imputation", called "the paper"
throughout. Equation numbers are those that its LaTeX source prints.

    n, n_m   rows in the class, and recipients among them (Section 2)
    i, j     a donor, by its row, 0 to n - 1; a recipient, by its place in `Problem.recipients`
    d_j      design weight: how many units of the population row j stands for (Section 2)
    x_i      the q balancing columns, whose weighted totals the imputation should keep
    k        the length of each recipient's list of nearest donors (Section 3, Example 2)
    φ_ij     `phi`: 1 if i donates to j, else 0 (equation 2)
    ψ_ij     `psi`: the probability of that, E[φ_ij] (equation 4)
    ψ⁰_ij    `psi0`: by default 1/k on each list, the paper's ψ^[k] (equation 7)
    λ        `lam`: the multipliers that tilt ψ⁰ towards balance (Section 4.2)

The paper's ψ and φ have a row for each donor and a column for each recipient. Here they are
(n_m, k): row j follows j's list, and a place in that list is a slot. These terms are ours:

    a_ij     x_i - x_j in standard deviations, and 0 in a column that does not count for j
    gap      Σ_j d_j Σ_i ψ_ij a_ij, with d scaled to sum to 1. It is zero when equation (15) holds,
             and ψ is then balanced. With φ for ψ, it is zero when equation (8) holds.
    ρ        the weight of a soft constraint, which costs ρ/2 times its squared violation
    z        the p columns that distance is measured on
"""

from bknn_opt._problem.cap import Cap
from bknn_opt._problem.cells import BALANCED, Cells, at_slots
from bknn_opt._problem.model import HARD, Balance, Constraint, Model, OverallBalance, Rows, Shortage
from bknn_opt._problem.problem import Pool, Problem

__all__ = [
    "BALANCED",
    "HARD",
    "Balance",
    "Cap",
    "Cells",
    "Constraint",
    "Model",
    "OverallBalance",
    "Pool",
    "Problem",
    "Rows",
    "Shortage",
    "at_slots",
]
