"""The closest attainable balance, for classes where no ψ meets equation (15).

To relax is to keep equations (12) to (14), and make the gap in (15) as small as they allow.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._feasibility.minimal_k import KSearch, bisect
from bknn_opt._probabilities import Solution, newton
from bknn_opt._probabilities.dual import probabilities
from bknn_opt._problem import BALANCED, Cells

# k="auto" stops at the first k whose least gap is within this factor of the one at max_k.
_NEAR_ENOUGH = 1.1
_EXACT_LP_CELLS = 5_000


def relax(cells: Cells) -> Solution:
    """The ψ closest to ψ⁰ among those with the least Σ_q |standardised gap|."""
    found = newton.closest(cells)
    psi, _ = probabilities(cells, found.lam, np.zeros(len(found.lam)))
    proved = found.gap - found.lower <= 1e-4 * found.gap + 10 * BALANCED
    return Solution("optimal" if proved else "inaccurate", found.iterations, psi)


def relaxed_k(search: KSearch, first: int, last: int) -> int:
    """The smallest k past which the least gap no longer shrinks by much."""
    last = min(last, search.problem.most_donors)
    enough = _NEAR_ENOUGH * newton.closest(search.neighbours.cells(last), 1e-3).gap

    def works(k: int) -> bool:
        return newton.closest(search.neighbours.cells(k), 1e-3, settle=enough).gap <= enough

    return bisect(first - 1, last, works)


def least_gap(search: KSearch, k: int) -> float:
    """The least attainable Σ_q |standardised gap| at k."""
    if search.at(k).feasible:
        return 0.0
    lists = search.lists(k)
    if lists.cells.donors.size <= _EXACT_LP_CELLS:
        return float(np.abs(lists.phase_one().gap).sum())
    return newton.closest(lists.cells, 1e-3).gap
