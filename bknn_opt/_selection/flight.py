"""The flight phase of the cube method (Deville and Tillé, 2004), for the paper's Algorithm 2.

φ starts at ψ. A recipient is undecided while more than one of its cells is positive. Repeat:

1. Take in cells until there is a null vector u: a way to shift their probabilities that changes
   no recipient's sum (equation 3) and no balancing total (19).
2. Go along +u or -u until a cell reaches zero, with odds that give the step a mean of zero. So
   E[φ] stays ψ (21). That cell leaves.

tests/selection/test_flight.py follows the same path in plain NumPy. The rest here is to
make step 1 cheap. Only a few cells are in flight at once: the active set. A matrix M says how to
shift their probabilities so as to change the totals by any vector in their span. An arriving cell
gives u by one product with M, and the cell that leaves updates M by one pivot: O(q²) a cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import ZERO, inner_kernel, kernel
from bknn_opt._compute.random import uniform

_MAX_GROWTH = 1e5  # a pivot that magnifies M's rounding errors by more has M rebuilt
_CANCELLED = 1e-3  # Gram-Schmidt needs another pass if one leaves under this share of the square
_IN_SPAN = 1e-18  # a squared remainder below this share of the squared length is rounding
_NO_LENGTH = 1e-22  # and so is one below this, whatever the length
_NEGLIGIBLE = 1e-12  # an entry of u below this share of the largest is rounding, and limits no step
_EMPTY = 1e-13  # what rounding leaves of a φ_ij that reached zero along with another


class Walk(NamedTuple):
    """A draw in progress over some recipients."""

    phi: np.ndarray  # (recipients, k)
    v: np.ndarray  # (recipients, k, columns) what each cell adds to each total, targets last
    stream: np.ndarray  # (1,) random state


class ActiveSet(NamedTuple):
    """The cells in flight: at most q more than their recipients, so fewer than m = 2q + 4."""

    cell: np.ndarray  # (m,) place in the flattened phi
    recipient: np.ndarray  # (m,) its row of phi
    p: np.ndarray  # (m,) the cell's φ_ij
    u: np.ndarray  # (m,) the null vector
    inverse: np.ndarray  # (m, q) M
    span: np.ndarray  # (q + 1, q) orthonormal rows for the totals that M can change; then scratch


@kernel
def fly(walk: Walk, q: int, members: np.ndarray, alone: bool, variance: np.ndarray) -> None:
    """Fly the members, in order, keeping the first q totals; at most q of them stay undecided.

    With `alone`, each flies alone, and is left at most q + 1 cells and its own expected totals.
    The steps' conditional variances for the targets are added to `variance`.
    """
    k = walk.phi.shape[1]
    m = 2 * q + 4
    phi = walk.phi.reshape(-1)
    v = walk.v.reshape(walk.phi.size, walk.v.shape[2])
    cells = np.zeros(m, np.int64)
    recipients = np.zeros(m, np.int64)
    active = ActiveSet(
        cells, recipients, np.zeros(m), np.zeros(m), np.zeros((m, q)), np.zeros((q + 1, q))
    )
    waiting = np.zeros(k + 2 * m, np.int64)
    n_waiting = 0
    size = ZERO
    rank = ZERO
    for j in members:
        for c in range(k - 1, -1, -1):
            waiting[n_waiting] = j * k + c
            n_waiting += phi[j * k + c] > 0
        rebuilt = False
        while n_waiting:
            n_waiting -= 1
            partner = _admit(active, size, waiting[n_waiting], k, phi)
            size += 1
            if partner < 0:
                continue
            _null_vector(active, size, partner, v)
            if rank < q and _widen_span(active, size, rank):
                rank += 1
                continue
            lost, growth = _flight_step(active, size, v, walk.stream, variance)
            _pivot(active, size, lost)
            size = _remove(active, size, lost, phi)
            if growth > _MAX_GROWTH and not rebuilt:
                n_waiting = _send_back(active, size, waiting, n_waiting, phi)
                size = ZERO
                rank = ZERO
                rebuilt = True
        flush = alone or j == members[-1]
        for place in range(size - 1, -1, -1):
            if flush or _is_last_cell(active, size, place):
                size = _remove(active, size, place, phi)
        rank = ZERO if flush else rank


@inner_kernel
def _flight_step(
    active: ActiveSet, size: int, v: np.ndarray, stream: np.ndarray, variance: np.ndarray
) -> tuple[int, float]:
    """Go +up·u or -down·u, each as far as φ ≥ 0 allows.

    Going up with probability down / (up + down) gives a mean of zero, and adds up · down · (uᵀv)²
    to the variance of a target's total. Returns the place of the cell that reached zero, and how
    much pivoting on it magnifies errors.
    """
    p = active.p
    u = active.u
    largest = 0.0
    for place in range(size):
        largest = max(largest, abs(u[place]))
    up = np.inf
    down = np.inf
    lost_up = 0
    lost_down = 0
    for place in range(size):
        room = p[place] / abs(u[place])
        room_up = room if u[place] < -_NEGLIGIBLE * largest else np.inf
        room_down = room if u[place] > _NEGLIGIBLE * largest else np.inf
        up, lost_up = (room_up, place) if room_up < up else (up, lost_up)
        down, lost_down = (room_down, place) if room_down < down else (down, lost_down)
    for target in range(len(variance)):
        change = 0.0
        for place in range(size):
            change += u[place] * v[active.cell[place], v.shape[1] - len(variance) + target]
        variance[target] += up * down * change**2
    length, lost = (up, lost_up) if uniform(stream) * (up + down) < down else (-down, lost_down)
    for place in range(size):
        p[place] = max(p[place] + length * u[place], 0.0)
    p[lost] = 0.0
    return lost, largest / min(1.0, abs(u[lost]))


@inner_kernel
def _null_vector(active: ActiveSet, size: int, partner: int, v: np.ndarray) -> None:
    """Move probability from `partner` to the newest cell, and let M undo the change in totals."""
    delta = active.span[-1]
    gains = v[active.cell[size - 1]]
    loses = v[active.cell[partner]]
    for s in range(len(delta)):
        delta[s] = gains[s] - loses[s]
    for place in range(size):
        active.u[place] = -_dot(active.inverse[place], delta)
    active.u[size - 1] += 1.0
    active.u[partner] -= 1.0


@inner_kernel
def _admit(active: ActiveSet, new: int, cell: int, k: int, phi: np.ndarray) -> int:
    """Put a cell in place `new`. Returns the place of another cell of its recipient, or -1."""
    active.cell[new] = cell
    active.recipient[new] = cell // k
    active.p[new] = phi[cell]
    for s in range(active.inverse.shape[1]):
        active.inverse[new, s] = 0.0
    partner = new - 1
    while partner >= 0 and active.recipient[partner] != active.recipient[new]:
        partner -= 1
    return partner


@inner_kernel
def _widen_span(active: ActiveSet, size: int, rank: int) -> bool:
    """If u still changes the totals, teach M that new direction instead of stepping."""
    rest = active.span[-1]
    length = square = _dot(rest, rest)
    before = np.inf
    while square < _CANCELLED * before:
        for row in range(rank):
            along = _dot(active.span[row], rest)
            for s in range(len(rest)):
                rest[s] -= along * active.span[row, s]
        before = square
        square = _dot(rest, rest)
        if square <= _IN_SPAN * length + _NO_LENGTH:
            return False
    for s in range(len(rest)):
        active.span[rank, s] = rest[s] * (1 / np.sqrt(square))
    for place in range(size):
        share = active.u[place] / square
        for s in range(len(rest)):
            active.inverse[place, s] += share * rest[s]
    return True


@inner_kernel
def _pivot(active: ActiveSet, size: int, lost: int) -> None:
    """Add multiples of u to M so that it no longer uses the lost cell."""
    row = active.span[-1]
    scale = 1 / active.u[lost]
    for s in range(len(row)):
        row[s] = active.inverse[lost, s] * scale
    for place in range(size):
        share = active.u[place]
        line = active.inverse[place]
        for s in range(len(row)):
            line[s] -= share * row[s]


@inner_kernel
def _remove(active: ActiveSet, size: int, place: int, phi: np.ndarray) -> int:
    """Write a cell back to phi and give its place to the last one. Returns the new size."""
    phi[active.cell[place]] = active.p[place] if active.p[place] > _EMPTY else 0.0
    last = size - 1
    active.cell[place] = active.cell[last]
    active.recipient[place] = active.recipient[last]
    active.p[place] = active.p[last]
    for s in range(active.inverse.shape[1]):
        active.inverse[place, s] = active.inverse[last, s]
    return last


@inner_kernel
def _is_last_cell(active: ActiveSet, size: int, place: int) -> bool:
    """Whether the cell's recipient has no other, and so is decided."""
    siblings = 0
    for other in range(size):
        siblings += active.recipient[other] == active.recipient[place]
    return siblings == 1


@inner_kernel
def _send_back(
    active: ActiveSet, size: int, waiting: np.ndarray, count: int, phi: np.ndarray
) -> int:
    """Empty the active set onto the `count` waiting cells, and return how many wait then.

    Letting them in again rebuilds M without its rounding errors.
    """
    for _ in range(size):
        waiting[count] = active.cell[0]
        size = _remove(active, size, ZERO, phi)
        count += phi[waiting[count]] > 0
    return count


@inner_kernel
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for s in range(len(one)):
        total += one[s] * other[s]
    return total
