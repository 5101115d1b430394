"""The landing by LP: the lottery over the remaining combinations that strays least.

minimise    Σ_s P(s) |totals(s) - expected totals|²
subject to  Σ_{s holding cell c} P(s) = phi_c  for every cell,    P ≥ 0

The tableau has at most q + 1 rows. One call to a library's solver takes many times as long as a
whole draw on a small class, so the simplex steps are taken here.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.jit import ZERO, inner_kernel, kernel
from bknn_opt._compute.random import uniform
from bknn_opt._selection.flight import Walk

MAX_COMBINATIONS = 4096


def land(walk: Walk, q: int, members: np.ndarray, variance: np.ndarray) -> None:
    """Decide the members by the best lottery, and add its variance for the targets."""
    owner, slot = walk.phi[members].nonzero()
    starts = owner.searchsorted(np.arange(len(members) + 1))
    cells = members[owner], slot
    p = walk.phi[cells]
    held, stray = _combinations(starts, p, walk.v[cells])
    support, chances = best_lottery(starts, p, held, (stray[:, :q] ** 2).sum(axis=1))
    variance += np.einsum("s,st->t", chances, stray[support, q:] ** 2)
    walk.phi[members] = 0.0
    walk.phi[members, slot[held[support[_pick(chances, walk.stream)]]]] = 1.0


@kernel
def _combinations(
    starts: np.ndarray, p: np.ndarray, v: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each combination's cells, the first member's changing fastest, and how far it strays."""
    members, count = len(starts) - 1, 1
    for r in range(members):
        count *= starts[r + 1] - starts[r]
    held, stray = np.empty((count, members), np.int64), np.zeros((count, v.shape[1]))
    for combination in range(count):
        digits = combination
        for r in range(members):
            digits, digit = divmod(digits, starts[r + 1] - starts[r])
            held[combination, r] = starts[r] + digit
            for cell in range(starts[r], starts[r + 1]):
                for s in range(v.shape[1]):
                    stray[combination, s] += ((cell == starts[r] + digit) - p[cell]) * v[cell, s]
    return held, stray


@kernel
def _pick(chances: np.ndarray, stream: np.ndarray) -> int:
    ticket, winner = uniform(stream), 0
    for row in range(len(chances)):
        if chances[row] > 0 and ticket >= 0:
            winner = row
        ticket -= chances[row]
    return winner


@kernel
def best_lottery(
    starts: np.ndarray, p: np.ndarray, held: np.ndarray, cost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The combinations in the optimal basis, and their chances.

    Member r has the cells starts[r] : starts[r + 1]. Row 0 of the tableau says that the chances
    sum to one; each cell but a member's first has a row; the costs come last.
    """
    count, members = held.shape
    rows = len(p) - members + 1
    tableau, basis = np.zeros((rows + 1, count + 1)), np.zeros(rows, np.int64)
    tableau[0, count], dearest, passed = 1.0, 0.0, np.zeros(members)
    for combination in range(count):
        tableau[0, combination], tableau[rows, combination] = 1.0, cost[combination]
        dearest = max(dearest, cost[combination])
        for r in range(members):
            cell = held[combination, r]
            if cell > starts[r]:
                tableau[cell - r, combination], tableau[cell - r, count] = 1.0, p[cell]
    entering, row = ZERO, ZERO
    # Every basis after the staircase is a valid lottery, so the limit can cost only balance.
    for step in range(1, 50 * rows):
        basis[row] = entering
        _pivot(tableau, row, entering)
        if step < rows:
            entering, row = _staircase(starts, p, held, passed, entering)
        else:
            entering, row = _steepest(tableau, 1e-10 * dearest)
        if row < 0:
            break
    chances = np.zeros(rows)
    for row in range(rows):
        chances[row] = max(tableau[row, count], 0.0)
    return basis, chances


@inner_kernel
def _staircase(
    starts: np.ndarray, p: np.ndarray, held: np.ndarray, passed: np.ndarray, combination: int
) -> tuple[int, int]:
    """The next combination of a first lottery, in which one rising number picks every member's
    cell from its cumulative p. Returns it with the row of the cell that it brings in."""
    mover, soonest, stride, jump = 0, np.inf, 1, 1
    for r in range(len(passed)):
        cell = held[combination, r]
        if cell + 1 < starts[r + 1] and passed[r] + p[cell] < soonest:
            mover, soonest, jump = r, passed[r] + p[cell], stride
        stride *= starts[r + 1] - starts[r]
    passed[mover] = soonest
    return combination + jump, held[combination + jump, mover] - mover


@inner_kernel
def _steepest(tableau: np.ndarray, negligible: float) -> tuple[int, int]:
    """The column that lowers the cost fastest and the row that it replaces; -1 at the optimum."""
    entering, steepest = -1, -negligible
    for column in range(tableau.shape[1] - 1):
        if tableau[-1, column] < steepest:
            entering, steepest = column, tableau[-1, column]
    leaving, room = -1, np.inf
    for row in range(len(tableau) - 1 if entering >= 0 else 0):
        if tableau[row, entering] > 1e-9 and tableau[row, -1] / tableau[row, entering] < room:
            leaving, room = row, tableau[row, -1] / tableau[row, entering]
    return entering, leaving


@inner_kernel
def _pivot(tableau: np.ndarray, row: int, entering: int) -> None:
    scale = 1 / tableau[row, entering]
    for column in range(tableau.shape[1]):
        tableau[row, column] *= scale
    for other in range(len(tableau)):
        factor = tableau[other, entering]
        if other != row and factor != 0:
            for column in range(tableau.shape[1]):
                tableau[other, column] -= factor * tableau[row, column]
