"""The landing phase of the cube method (Deville and Tillé, 2004), as a linear program (LP).

The flight leaves a few recipients undecided, and as a rule no choice of their donors keeps the
totals (the paper's Remark 3). A combination s gives each of them one donor. We draw s from the
lottery P that strays least, among those that keep E[φ] = ψ (equation 21):

    minimise    Σ_s P(s) |totals(s) - expected totals|²
    subject to  Σ_{s holding cell (i, j)} P(s) = φ_ij  for every cell,    P ≥ 0

There are at most q + 1 independent constraints. One call to a library's solver takes many times as
long as a whole draw on a small class, so the simplex steps are taken here.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.jit import ZERO, inner_kernel, kernel
from bknn_opt._compute.random import uniform
from bknn_opt._selection.flight import Walk

MAX_COMBINATIONS = 4096  # each is an unknown of the LP; 12 recipients with two cells have this many
_STEPS_PER_ROW = 50  # ends the simplex method if it cycles; it usually needs a few
_NO_GAIN = 1e-10  # a saving below this share of the dearest combination's cost is rounding
_MIN_PIVOT = 1e-9  # a smaller entry of the tableau is rounding, and unsafe to divide by


def land(walk: Walk, q: int, members: np.ndarray, variance: np.ndarray) -> None:
    """List the members' combinations, find the best lottery over them, and draw from it.

    The lottery's variance for the targets is added to `variance`.
    """
    recipient, slot = walk.phi[members].nonzero()
    starts = recipient.searchsorted(np.arange(len(members) + 1))
    cells = members[recipient], slot
    p = walk.phi[cells]
    held, stray = _combinations(starts, p, walk.v[cells])
    support, chances = best_lottery(starts, p, held, (stray[:, :q] ** 2).sum(axis=1))
    variance += np.einsum("s,st->t", chances, stray[support, q:] ** 2)
    walk.phi[members] = 0.0
    walk.phi[members, slot[held[support[_pick(chances, walk.stream)]]]] = 1.0


@kernel
def best_lottery(
    starts: np.ndarray, p: np.ndarray, held: np.ndarray, cost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The combinations that the best lottery uses (the optimal basis), and their chances.

    `_systematic` builds a first lottery, and `_steepest` improves it, one exchange at a time. Every
    basis from the first lottery on is a valid lottery, so the limit on steps can cost only balance.

    Member r has the cells starts[r] : starts[r + 1], and `p` holds their φ. The tableau is the LP
    as a matrix, with a column for each combination. Row 0 says that the chances sum to one; each
    cell but a member's first has a row; the costs come last.
    """
    count, members = held.shape
    rows = len(p) - members + 1
    tableau = np.zeros((rows + 1, count + 1))
    basis = np.zeros(rows, np.int64)
    tableau[0, count] = 1.0
    dearest = 0.0
    passed = np.zeros(members)
    for combination in range(count):
        tableau[0, combination] = 1.0
        tableau[rows, combination] = cost[combination]
        dearest = max(dearest, cost[combination])
        for r in range(members):
            cell = held[combination, r]
            if cell > starts[r]:
                tableau[cell - r, combination] = 1.0
                tableau[cell - r, count] = p[cell]
    entering = ZERO
    row = ZERO
    for step in range(1, _STEPS_PER_ROW * rows):
        basis[row] = entering
        _pivot(tableau, row, entering)
        if step < rows:
            entering, row = _systematic(starts, p, held, passed, entering)
        else:
            entering, row = _steepest(tableau, _NO_GAIN * dearest)
        if row < 0:
            break
    chances = np.zeros(rows)
    for row in range(rows):
        chances[row] = max(tableau[row, count], 0.0)
    return basis, chances


@inner_kernel
def _systematic(
    starts: np.ndarray, p: np.ndarray, held: np.ndarray, passed: np.ndarray, combination: int
) -> tuple[int, int]:
    """The next combination of a first lottery, in which one rising number picks every member's
    cell from its cumulative p. Returns it with the row of the cell that it brings in."""
    mover = 0
    soonest = np.inf
    stride = 1
    jump = 1
    for r in range(len(passed)):
        cell = held[combination, r]
        if cell + 1 < starts[r + 1] and passed[r] + p[cell] < soonest:
            mover = r
            soonest = passed[r] + p[cell]
            jump = stride
        stride *= starts[r + 1] - starts[r]
    passed[mover] = soonest
    return combination + jump, held[combination + jump, mover] - mover


@inner_kernel
def _steepest(tableau: np.ndarray, negligible: float) -> tuple[int, int]:
    """The column that lowers the cost fastest and the row that it replaces; -1 at the optimum."""
    entering = -1
    steepest = -negligible
    for column in range(tableau.shape[1] - 1):
        if tableau[-1, column] < steepest:
            entering = column
            steepest = tableau[-1, column]
    leaving = -1
    room = np.inf
    for row in range(len(tableau) - 1 if entering >= 0 else 0):
        pivot = tableau[row, entering]
        if pivot > _MIN_PIVOT and tableau[row, -1] / pivot < room:
            leaving = row
            room = tableau[row, -1] / pivot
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


@kernel
def _combinations(
    starts: np.ndarray, p: np.ndarray, v: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each combination's cells, the first member's changing fastest, and how far it strays."""
    members = len(starts) - 1
    count = 1
    for r in range(members):
        count *= starts[r + 1] - starts[r]
    held = np.empty((count, members), np.int64)
    stray = np.zeros((count, v.shape[1]))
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
    """Draw a place with these chances. Rounding never picks one whose chance is zero."""
    remaining = uniform(stream)
    winner = 0
    for row in range(len(chances)):
        if chances[row] > 0 and remaining >= 0:
            winner = row
        remaining -= chances[row]
    return winner
