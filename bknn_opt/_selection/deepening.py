"""The compiled search of exact selection: try one change, then two, and so on.

A swap gives one recipient another donor. A repair is a set of swaps of different recipients, taken
in a fixed order with the widest recipient first. For each number of changes:

1. The first swaps are found by branch and bound. A branch ends if the changes that are left cannot
   bring the gap back within the limit, along a column or along some other direction.
2. The last few, the tail, are looked up in a grid of all tails by their sum. This meeting in the
   middle (Horowitz and Sahni, 1974) saves as many levels of branching as a tail has swaps.

No set is passed over. So the first number of changes that succeeds is the fewest, and if none
does, the limit is out of reach. The answers are those of `Program`, which takes over when the work
runs out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel
from bknn_opt._problem import BALANCED, Cap, Cells, at_slots
from bknn_opt._selection.sampling import OPERATIONS

_PER_STEP = 20  # operations to try one swap or tail, besides one for each direction
_TAIL_STEPS = 6  # to make one tail and put it into the grid
_ROUND_STEPS = 2000  # to set up the search for one number of changes
_TAIL_VALUES = 4_000_000  # in all tails; this bounds the memory
_PRINCIPAL = 6  # leading columns, whose principal directions bound the gap too
_BOX = 6  # limits that a box of the grid is wide, so that most look-ups need few boxes
_HASH = np.array([73_856_093, 19_349_663, 83_492_791, 49_979_693])  # a prime for each grid axis


class _Swaps(NamedTuple):
    """The swaps that are open to a draw, recipient by recipient."""

    owner: np.ndarray  # (n,) the recipient's place in the order of the search
    after: np.ndarray  # (n,) the first swap of the next recipient
    # (n, directions + 1) the change of the gap along each direction, of which the first are the
    # columns. The last entry is the swap's cost, which breaks ties.
    adds: np.ndarray
    leaves: np.ndarray  # (n,) the old and the new donor, as places in `room`
    takes: np.ndarray
    room: np.ndarray  # further uses that the cap allows each donor


class _Tails(NamedTuple):
    """All sets of so many swaps of different recipients, in the order of their first swap."""

    swaps: np.ndarray  # (tails, length)
    sums: np.ndarray  # (tails, q + 1) the change in each column, and the cost


class _Grid(NamedTuple):
    """The tails in each box, as linked lists that start at the last tail and end at -1."""

    heads: np.ndarray
    links: np.ndarray
    width: float


class Search:
    """The draw `slots`, of which the `free` recipients may change.

    A search returns a status, named as CP-SAT names it, and the slots. `work` caps its effort.
    """

    def __init__(
        self,
        cells: Cells,
        psi: np.ndarray,
        slots: np.ndarray,
        free: np.ndarray,
        rng: np.random.Generator,
        cap: Cap | None = None,
    ) -> None:
        self._slots = slots
        v = cells.of(free).a() * cells.d[free, None, None]
        changes = v - at_slots(v, slots[free])[:, None]
        with np.errstate(divide="ignore"):
            # The largest log ψ plus Gumbel noise picks a donor with probability ψ.
            costs = -np.log(psi[free]) - rng.gumbel(size=changes.shape[:2])
        costs[np.arange(len(free)), slots[free]] = np.inf
        if cap is None:  # under a cap, even a swap that changes no gap can make room for another
            costs[_redundant(changes, costs)] = np.inf
        changes[np.isinf(costs)] = 0
        order = np.argsort(-np.ptp(changes, axis=1).sum(axis=1), kind="stable")
        place, self._slot = np.nonzero(np.isfinite(costs[order]))
        member = order[place]
        self._recipient = free[member]
        _, self._firsts, owner = np.unique(place, return_index=True, return_inverse=True)

        changes = changes[member, self._slot]
        self._q = changes.shape[1]
        projected, self._spans = _projected(changes, cells.gap_of_draw(slots), cells.gap(psi))
        self._gap = np.append(projected[-1], 0)
        along = projected[:-1]
        self._swaps = _Swaps(
            owner,
            np.append(self._firsts, len(owner))[owner + 1],
            np.ascontiguousarray(np.column_stack([along, costs[member, self._slot]])),
            *_uses(cells, slots, self._recipient, self._slot, cap),
        )
        self._own_least = np.minimum.reduceat(self._swaps.adds, self._firsts)

    def fewest_changes(self, tolerance: float, work: float) -> tuple[str, np.ndarray | None]:
        """The draw with the fewest changes whose every |gap| is within the tolerance."""
        found, finished = self._deepen(tolerance + BALANCED / 2, work, shrinking=False)
        if found is not None:
            return "OPTIMAL", found
        return "INFEASIBLE" if finished else "UNKNOWN", None

    def smallest_gap(self, known: float, work: float) -> tuple[str, np.ndarray | None]:
        """The draw whose largest |gap| is least, or None if none is below the `known` one."""
        found, finished = self._deepen(known - BALANCED, work, shrinking=True)
        return "OPTIMAL" if finished else "UNKNOWN", found

    def _deepen(self, limit: float, work: float, shrinking: bool) -> tuple[np.ndarray | None, bool]:
        """The best draw within the limit, and whether every number of changes was searched.

        If `shrinking`, each draw that is found lowers the limit. Otherwise the search ends with
        the first number of changes that succeeds.
        """
        lowest = self._gap + np.minimum(self._own_least, 0).sum(axis=0)
        if (lowest[:-1] > limit * self._spans).any():
            return None, True
        m = len(self._firsts)
        # least[r, j] is the least that r swaps of the recipients from j on add along a direction.
        least = np.empty((m + 1, m + 1, len(self._gap)))
        least[0] = 0
        tails = _Tails(np.zeros((1, 0), np.int64), np.zeros((1, self._q + 1)))
        grid = _grid(tails, limit)
        limits = np.append(limit * self._spans, np.inf)
        steps = int(work * OPERATIONS / (_PER_STEP + len(self._gap)))
        expected = 0
        found = None
        for changes in range(1, m + 1):
            if steps <= 0:
                return found, False
            least[changes] = self._with_one_more(least[changes - 1])
            # Longer tails are made once they cost less than the branching that they save.
            count = self._partners(tails).sum()
            fit = count * (self._q + changes) <= _TAIL_VALUES
            longer = fit and _TAIL_STEPS * count < min(expected, steps / 2)
            if longer:
                tails = self._longer(tails)
            if longer or 2 * _BOX * limits[0] < grid.width:
                grid = _grid(tails, limits[0])
                steps -= _TAIL_STEPS * len(tails.sums)
            taken = np.full(changes, -1)
            left = _branch(
                self._swaps,
                least,
                tails,
                grid,
                self._gap,
                self._spans,
                limits,
                shrinking,
                steps,
                taken,
            )
            expected = self._next_round(steps - left, changes)
            steps = left - _ROUND_STEPS
            if taken[0] >= 0:
                found = self._slots.copy()
                found[self._recipient[taken]] = self._slot[taken]
            if left <= 0 or (found is not None and not shrinking):
                return found, False
        return found, True

    def _with_one_more(self, least: np.ndarray) -> np.ndarray:
        """A layer of `least` from the one before it. It is infinite where too few are left."""
        starting_at = np.vstack([self._own_least + least[1:], np.full(least.shape[1], np.inf)])
        return np.minimum.accumulate(starting_at[::-1])[::-1]

    def _next_round(self, steps: int, changes: int) -> int:
        """A guess at the steps for one more change, which grow as the number of sets does."""
        m = len(self._firsts)
        growth = len(self._slot) / m * (m - changes) / (changes + 1)
        return int(steps * max(growth, 1))

    def _partners(self, tails: _Tails) -> np.ndarray:
        """For each swap, how many tails can follow it. They are the last ones."""
        if not tails.swaps.shape[1]:
            return np.ones(len(self._slot), np.int64)
        return len(tails.swaps) - np.searchsorted(tails.swaps[:, 0], self._swaps.after)

    def _longer(self, tails: _Tails) -> _Tails:
        counts = self._partners(tails)
        first = np.repeat(np.arange(len(counts)), counts)
        rest = np.arange(len(first)) + np.repeat(len(tails.sums) - counts.cumsum(), counts)
        own = self._swaps.adds[:, [*range(self._q), -1]]
        swaps = np.column_stack([first, tails.swaps.take(rest, axis=0)])
        return _Tails(swaps, np.repeat(own, counts, axis=0) + tails.sums.take(rest, axis=0))


def _redundant(changes: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The cells that change no gap, or change them just as a cheaper cell of the same list does."""
    m, k, _ = changes.shape
    flat = np.column_stack([np.repeat(np.arange(m), k), changes.reshape(m * k, -1)])
    order = np.lexsort([costs.ravel(), *flat.T])
    repeats = np.zeros(m * k, np.bool_)
    repeats[order[1:]] = (flat[order[1:]] == flat[order[:-1]]).all(axis=1)
    return repeats.reshape(m, k) | ~changes.any(axis=2)


def _projected(
    changes: np.ndarray, gap: np.ndarray, expected_gap: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The changes and, in a last row, the gap, along each direction in which the gap is bounded
    from above; and how far a gap that is within ±1 in every column reaches along each.

    The columns come first, led by those with most distinct values, which make the best grid. The
    principal directions bound correlated columns far better. If ψ cannot balance, its own gap is a
    direction in which no draw comes near zero.
    """
    distinct = (np.diff(np.sort(changes, axis=0), axis=0) > BALANCED).sum(axis=0)
    order = np.argsort(-distinct, kind="stable")
    columns = np.vstack([changes, gap])[:, order]
    leading = columns[:, :_PRINCIPAL]
    _, vectors = np.linalg.eigh(np.einsum("ns,nt->st", leading[:-1], leading[:-1]))
    two_sided = np.hstack([columns, np.einsum("ns,sp->np", leading, vectors)])
    spans = np.append(np.ones(len(gap)), np.abs(vectors).sum(axis=0))
    outward = expected_gap[order] / max(np.abs(expected_gap).max(), BALANCED)
    projected = np.column_stack([two_sided, -two_sided, np.einsum("ns,s->n", columns, outward)])
    return projected, np.concatenate([spans, spans, [np.abs(outward).sum()]])


def _uses(
    cells: Cells, slots: np.ndarray, recipient: np.ndarray, slot: np.ndarray, cap: Cap | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`leaves`, `takes` and `room`. Without a cap, all donors count as one."""
    if cap is None:
        return np.zeros_like(slot), np.zeros_like(slot), np.zeros(1, np.int64)
    drawn = at_slots(cells.donors, slots)
    leaves = cap.identify(drawn[recipient]).astype(np.int64)
    takes = cap.identify(cells.donors[recipient, slot]).astype(np.int64)
    return leaves, takes, cap.limit - cap.loads(drawn, None, len(cells.x))


def _grid(tails: _Tails, limit: float) -> _Grid:
    size = 1 << (2 * len(tails.sums)).bit_length()
    width = _BOX * max(limit, BALANCED)
    grid = _Grid(np.full(size, -1, np.int32), np.empty(len(tails.sums), np.int32), float(width))
    _fill(grid, tails.sums)
    return grid


@inner_kernel
def _box(value: float, width: float) -> int:
    """Zero is a common sum, so it lies in the middle of a box."""
    return int(np.floor(value / width + 0.5))


@kernel
def _fill(grid: _Grid, sums: np.ndarray) -> None:
    for tail in range(len(sums)):
        key = 0
        for s in range(min(sums.shape[1] - 1, len(_HASH))):
            key += _HASH[s] * _box(sums[tail, s], grid.width)
        key &= len(grid.heads) - 1
        grid.links[tail] = grid.heads[key]
        grid.heads[key] = tail


@kernel
def _branch(
    swaps: _Swaps,
    least: np.ndarray,
    tails: _Tails,
    grid: _Grid,
    gap: np.ndarray,
    spans: np.ndarray,
    limits: np.ndarray,
    shrinking: bool,
    steps: int,
    best: np.ndarray,
) -> int:
    """Write the best set of `len(best)` swaps within `limits` to `best`. Returns the steps left.

    Each set that is found lowers the limits: on the gap if `shrinking`, and else on the cost.
    """
    changes = len(best)
    branched = changes - tails.swaps.shape[1]
    taken = np.empty(changes, np.int64)
    sums = np.empty((branched + 1, len(gap)))
    keys = np.empty(2 ** len(_HASH), np.int64)
    for s in range(len(gap)):
        sums[0, s] = gap[s]
    depth = 0
    taken[0] = -1
    while depth >= 0 and steps > 0:
        steps = steps - 1
        taken[depth] += 1
        swap = taken[depth]
        if swap == len(swaps.owner) or swaps.owner[swap] + changes - depth >= least.shape[1]:
            depth -= 1  # too few recipients are left
            continue
        hopeful = True
        for s in range(len(gap)):
            sums[depth + 1, s] = sums[depth, s] + swaps.adds[swap, s]
            lowest = sums[depth + 1, s] + least[changes - depth - 1, swaps.owner[swap] + 1, s]
            hopeful &= lowest <= limits[s]
        if hopeful and depth + 1 < branched:
            depth += 1
            taken[depth] = swaps.after[swap] - 1
        elif hopeful:
            here = sums[branched]
            for key in keys[: _boxes_near(here, tails.sums.shape[1] - 1, limits[0], grid, keys)]:
                steps = steps - 1
                tail = grid.heads[key & (len(grid.heads) - 1)]
                while tail >= 0 and (
                    branched == changes or tails.swaps[tail, 0] >= swaps.after[swap]
                ):
                    steps = steps - 1
                    _try(swaps, tails, tail, here, spans, limits, shrinking, taken, best)
                    tail = grid.links[tail]
    return steps


@inner_kernel
def _boxes_near(gap: np.ndarray, q: int, limit: float, grid: _Grid, keys: np.ndarray) -> int:
    """Write the keys of all boxes where a tail could cancel the gap, and return their number."""
    count = 1
    keys[0] = 0
    for s in range(min(q, len(_HASH))):
        low = _box(-gap[s] - limit, grid.width)
        for n in range(count):
            keys[n] += _HASH[s] * low
        if _box(-gap[s] + limit, grid.width) > low:
            for n in range(count):
                keys[count + n] = keys[n] + _HASH[s]
            count *= 2
    return count


@inner_kernel
def _try(
    swaps: _Swaps,
    tails: _Tails,
    tail: int,
    gap: np.ndarray,
    spans: np.ndarray,
    limits: np.ndarray,
    shrinking: bool,
    taken: np.ndarray,
    best: np.ndarray,
) -> None:
    """End `taken` with the tail. If that keeps the limits and the cap, it is the new `best`."""
    largest = 0.0
    for s in range(tails.sums.shape[1] - 1):
        largest = max(largest, abs(gap[s] + tails.sums[tail, s]))
    cost = gap[-1] + tails.sums[tail, -1]
    if largest > limits[0] or cost >= limits[-1]:
        return
    length = tails.swaps.shape[1]
    for n in range(length):
        taken[len(taken) - length + n] = tails.swaps[tail, n]
    if not _keeps_cap(swaps, taken):
        return
    for n in range(len(taken)):
        best[n] = taken[n]
    if shrinking:
        for s in range(len(spans)):
            limits[s] = (largest - BALANCED) * spans[s]
    else:
        limits[-1] = cost


@inner_kernel
def _keeps_cap(swaps: _Swaps, taken: np.ndarray) -> bool:
    for one in taken:
        donor = swaps.takes[one]
        room = swaps.room[donor]
        for other in taken:
            room += (swaps.leaves[other] == donor) - (swaps.takes[other] == donor)
        if room < 0:
            return False
    return True
