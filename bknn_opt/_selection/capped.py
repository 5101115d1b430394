"""The draw under a cap on each donor's uses.

ψ is written in binary, and its digits are removed from the last to the first (the idea is Beck and
Spencer's, 1984). At each digit, the cells that have a 1 are paired within each recipient, and
within each donor that has no room to spare. The pairs link up into trails, along which cells go up
and down in turn. Either way round keeps every recipient's sum and every cap, so each trail's sign
is a fair coin, and E[φ] = ψ. The cube method tosses these coins so that the totals are kept.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.random import substream
from bknn_opt._problem import Cells
from bknn_opt._selection.cube import Cube, Draw
from bknn_opt._selection.urn import Urn
from bknn_opt.errors import SolverError

_DIGITS = 30
_SPARE_DIGITS = 1  # past those where unbalanced signs would add as much as one trail does


class Capped:
    """Prepared once for a class; draws any number of times."""

    def __init__(self, urn: Urn, cap: int) -> None:
        cells, self._shape = urn.kept.cells(urn.donors), urn.psi.shape
        self._donor, self._n, self._counts = urn.donors.ravel(), len(cells.x), cells.counts.dtype
        self._limit, self._t = cap << _DIGITS, urn.targets.y.shape[1]
        self._units = _in_units(urn.donors, urn.psi, self._n, self._limit).ravel()
        values = Cube(cells, urn.psi, *urn.targets).values(np.arange(len(urn.psi)))
        self._v = values.reshape(urn.psi.size, -1)
        self._balanced = int(np.log2(urn.psi.size) / 2) + _SPARE_DIGITS

    def draw(self, seed: int, landing: str) -> Draw:
        units, rng = self._units.copy(), np.random.default_rng(seed)
        room = self._limit - _loads(self._donor, units, self._n)
        flight, landed, last = np.zeros(self._t), np.zeros(self._t), None
        for left in range(_DIGITS, 0, -1):
            odd, trail, way, n = _trails(units, self._donor, room)
            signs = rng.integers(2, size=n)
            if n and left <= self._balanced:
                last = self._toss(
                    _sums(self._v, odd, trail, way, n), substream(seed, left), landing
                )
                signs = last.slots
                flight, landed = flight + last.flight / 4**left, landed + last.landing / 4**left
            _halve(units, self._donor, room, odd, trail, way, signs)
        slots = units.reshape(self._shape).argmax(axis=1)
        return Draw(slots, flight, landed, *((last.landed, last.dropped) if last else (0, 0)))

    def _toss(self, effects: np.ndarray, seed: int, landing: str) -> Draw:
        """Each trail as a recipient with two equally likely donors: nothing, or twice its
        effect."""
        n, q = len(effects), effects.shape[1] - self._t
        rows = np.vstack([np.zeros(effects.shape[1]), 2 * effects])
        donors = np.column_stack([np.zeros(n, np.int32), np.arange(1, n + 1, dtype=np.int32)])
        x, y = np.ascontiguousarray(rows[:, :q]), np.ascontiguousarray(rows[:, q:])
        counts = np.full(n, 2, self._counts)
        cells = Cells(
            x, np.zeros((n, q)), np.ones((n, q)), np.ones(n), donors, counts, np.arange(q)
        )
        return Cube(cells, np.full((n, 2), 0.5), y, np.ones((n, self._t))).draw(seed, landing)


def _loads(donor: np.ndarray, units: np.ndarray, n: int) -> np.ndarray:
    return np.bincount(donor + 1, units, n + 1)[1:].astype(np.int64)


def _in_units(donors: np.ndarray, psi: np.ndarray, n: int, limit: int) -> np.ndarray:
    """ψ as whole numbers that meet the sums and the cap exactly.

    Rounding, and the solver, overload some donors by a few units. A flow moves those to others.
    """
    from scipy import sparse
    from scipy.sparse import csgraph

    ends = psi.cumsum(axis=1)
    units = np.diff(np.rint(ends / ends[:, -1:] * 2**_DIGITS).astype(np.int64), prepend=0)
    over = _loads(donors.ravel(), units.ravel(), n) - limit
    if not (excess := int(over[over > 0].sum())):
        return units
    # Only the recipients of donors that are all but full can be needed.
    j, c = np.nonzero(np.append(over > -excess, False)[donors].any(axis=1)[:, None] & (donors >= 0))
    i, taker, source, each = donors[j, c], j + n, n + len(psi), np.arange(n)
    tails = np.concatenate([i, taker, np.where(over > 0, source, each)])
    heads = np.concatenate([taker, i, np.where(over > 0, each, source + 1)])
    room = np.minimum(np.concatenate([units[j, c], np.full(len(j), excess), np.abs(over)]), excess)
    edges = tails.astype(np.int32), heads.astype(np.int32)
    graph = sparse.csr_array((room.astype(np.int32), edges), (source + 2,) * 2)
    found = csgraph.maximum_flow(graph, source, source + 1)
    if found.flow_value < excess:
        raise SolverError("The probabilities exceed max_uses by more than rounding. Raise k.")
    units[j, c] += found.flow[taker, i]
    return units


@kernel
def _trails(
    units: np.ndarray, donor: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The cells with an odd number, each one's trail and way along it, and the number of trails.

    A recipient's odd cells are even in number, so places 2p and 2p + 1 are a pair.
    """
    odd, size = np.empty(len(units) + 1, np.int32), 0
    for cell in range(len(units)):
        odd[size] = cell
        size += units[cell] & 1
    linked, trail, way = (
        np.full(size, -1, np.int32),
        np.full(size, -1, np.int32),
        np.zeros(size, np.int8),
    )
    free, waiting = room.copy(), np.full(len(room), -1, np.int32)
    for place in range(size):
        i = donor[odd[place]]
        if free[i] > 0:
            free[i] -= 1
        elif waiting[i] < 0:
            waiting[i] = place
        else:
            linked[place], linked[waiting[i]], waiting[i] = waiting[i], place, -1
    count = 0
    for first in range(0, size, 2):
        if trail[first] < 0:
            trail[first], trail[first + 1], way[first], way[first + 1] = count, count, 1, -1
            for side in range(2):
                place = first + side
                while linked[place] >= 0 and trail[linked[place]] < 0:
                    other = linked[place]
                    trail[other], trail[other ^ 1] = count, count
                    way[other], way[other ^ 1] = -way[place], way[place]
                    place = other ^ 1
            count += 1
    return odd[:size], trail, way, count


@kernel
def _sums(v: np.ndarray, odd: np.ndarray, trail: np.ndarray, way: np.ndarray, n: int) -> np.ndarray:
    out = np.zeros((n, v.shape[1]))
    for place in range(len(odd)):
        for s in range(v.shape[1]):
            out[trail[place], s] += way[place] * v[odd[place], s]
    return out


@kernel
def _halve(
    units: np.ndarray,
    donor: np.ndarray,
    room: np.ndarray,
    odd: np.ndarray,
    trail: np.ndarray,
    way: np.ndarray,
    signs: np.ndarray,
) -> None:
    for place in range(len(odd)):
        step = way[place] * (2 * signs[trail[place]] - 1)
        units[odd[place]] += step
        room[donor[odd[place]]] -= step
    for cell in range(len(units)):
        units[cell] >>= 1
    for i in range(len(room)):
        room[i] >>= 1
