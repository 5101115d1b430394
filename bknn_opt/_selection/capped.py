"""The draw under a cap on each donor's uses.

ψ is written in binary, and its digits are removed from the last to the first (the idea is Beck and
Spencer's, 1984). At each digit, the cells that have a 1 are paired within each recipient, and
within each donor that has no room to spare. The pairs link up into trails, along which cells go up
and down in turn. Either way round keeps every recipient's sum and every cap, so each trail's sign
is a fair coin, and E[φ] = ψ.

Tossing the coins is a sampling problem without a cap, in which each trail is a recipient with two
equally likely donors. So any sampler can toss them, and keep the totals as it does elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.random import substream
from bknn_opt._problem import Cap, Cells
from bknn_opt._selection.cube import cell_values
from bknn_opt._selection.sampling import SamplingProblem, Selected, Targets
from bknn_opt.errors import SolverError

_DIGITS = 30
# Each digit's coins move half as much as those of the digit before. Past about log2(√cells)
# digits, all of them together move a total less than one recipient does, so they are tossed
# without balancing. This many more digits are balanced, as a margin.
_SPARE_DIGITS = 1


class CappedRounding:
    """Prepared once for a class; draws any number of times.

    `sampler_for` gives the function that tosses a digit's coins from a seed.
    """

    def __init__(
        self,
        problem: SamplingProblem,
        sampler_for: Callable[[SamplingProblem], Callable[[int], Selected]],
    ) -> None:
        assert problem.cap is not None
        self._problem = problem
        self._sampler_for = sampler_for
        cells = problem.extended
        n_m, q = cells.own.shape
        self._donor = problem.cap.identify(cells.donors).ravel()
        self._units, self._room = _in_units(cells.donors, problem.psi, problem.cap, len(cells.x))
        values = cell_values(cells, np.arange(n_m), np.arange(q), np.ones(q), problem.targets)
        self._values = values.reshape(problem.psi.size, -1)
        self._balanced_digits = int(np.log2(problem.psi.size) / 2) + _SPARE_DIGITS

    def draw(self, seed: int) -> Selected:
        problem = self._problem
        rng = np.random.default_rng(seed)
        units = self._units.ravel().copy()
        room = self._room.copy()
        tosses = []
        for left in range(_DIGITS, 0, -1):  # digits, this one included
            odd, trail, way, n = _trails(units, self._donor, room)
            signs = rng.integers(2, size=n)
            # The last toss describes the draw, so it is made even with one coin of no effect.
            if (n and left <= self._balanced_digits) or left == 1:
                coins = self._coins(odd, trail, way, max(n, 1), 1 / 2**left)
                if left == 1:
                    # Offset the last toss by the gap so far, so that its gap is the whole draw's.
                    so_far = problem.cells.gap(units.reshape(problem.psi.shape) / 2)
                    coins.cells.own[0] = coins.cells.x.sum(axis=0) / 2 - so_far
                coins = self._in_classes(coins, odd, trail)
                tosses.append(self._sampler_for(coins)(substream(seed, left)))
                signs = tosses[-1].draw.slots
            _halve(units, self._donor, room, odd, trail, way, signs)
        last = tosses[-1]
        draw = last.draw._replace(
            slots=units.reshape(problem.psi.shape).argmax(axis=1),
            flight=np.sum([each.draw.flight for each in tosses], axis=0),
            landing=np.sum([each.draw.landing for each in tosses], axis=0),
            pooled=None,
        )
        gap = problem.cells.largest_gap(draw.slots)
        return replace(last, draw=draw, gap_before=gap, gap_after=gap)

    def _coins(
        self, odd: np.ndarray, trail: np.ndarray, way: np.ndarray, n: int, unit: float
    ) -> SamplingProblem:
        """The n trails as recipients, when the last digit stands for a probability of `unit`.

        A coin's first donor is row 0, which is zeros. Its second is a row of its own, which holds
        what the totals gain if the trail goes up and not down.
        """
        problem = self._problem
        x = np.zeros((n + 1, problem.extended.x.shape[1]))
        y = np.zeros((n + 1, problem.targets.y.shape[1]))
        _add_effects(self._values, odd, trail, way, 2 * unit, x[1:], y[1:])
        donors = np.column_stack([np.zeros(n, np.int32), np.arange(1, n + 1, dtype=np.int32)])

        def cells(x: np.ndarray) -> Cells:
            q = x.shape[1]
            own = np.zeros((n, q))
            return Cells(x, own, np.ones((n, q)), np.ones(n), donors, np.full(n, 2), np.arange(q))

        reported = extended = cells(x)
        if problem.extended is not problem.cells:
            reported = cells(x[:, : problem.cells.x.shape[1]].copy())
        targets = Targets(y, np.ones((n, y.shape[1])), donors)
        return SamplingProblem(reported, np.full((n, 2), 0.5), targets, extended)

    def _in_classes(
        self, coins: SamplingProblem, odd: np.ndarray, trail: np.ndarray
    ) -> SamplingProblem:
        """Each coin goes to the class in which its trail begins."""
        if not self._problem.classes or not len(odd):
            return coins
        begins = odd[np.unique(trail, return_index=True)[1]] // self._problem.psi.shape[1]
        ends = np.cumsum([len(each.psi) for each in self._problem.classes])
        members = np.split(np.arange(len(begins)), begins.searchsorted(ends))
        classes = (coins.of(some, coins.psi[some]) for some in members if len(some))
        return coins._replace(classes=tuple(classes))


def _in_units(
    donors: np.ndarray, psi: np.ndarray, cap: Cap, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """ψ as whole numbers that meet the sums and the cap exactly, and each donor's room in them.

    Rounding, and the solver, overload some donors by a few units. A flow moves those to others.
    """
    from scipy import sparse
    from scipy.sparse import csgraph

    def room_left() -> np.ndarray:
        return (cap.limit << _DIGITS) - cap.loads(donors, units, n).astype(np.int64)

    ends = psi.cumsum(axis=1)
    units = np.diff(np.rint(ends / ends[:, -1:] * 2**_DIGITS).astype(np.int64), prepend=0)
    room = room_left()
    if not (excess := int(-room[room < 0].sum())):
        return units, room
    # Only the recipients of donors that are all but full can be needed.
    identified = cap.identify(donors)
    needed = np.append(room < excess, False)[identified].any(axis=1)
    j, c = np.nonzero(needed[:, None] & (donors >= 0))
    # The nodes are the donors, the recipients, the source and the sink, in that order.
    donor = identified[j, c]
    recipient = j + n
    source = n + len(psi)
    sink = source + 1
    tails = np.concatenate([donor, recipient, np.where(room < 0, source, np.arange(n))])
    heads = np.concatenate([recipient, donor, np.where(room < 0, np.arange(n), sink)])
    capacity = np.concatenate([units[j, c], np.full(len(j), excess), np.abs(room)])
    edges = tails.astype(np.int32), heads.astype(np.int32)
    graph = sparse.csr_array((capacity.clip(max=excess).astype(np.int32), edges), (sink + 1,) * 2)
    found = csgraph.maximum_flow(graph, source, sink)
    if found.flow_value < excess:
        raise SolverError(f"The probabilities exceed {cap} by more than rounding. Raise k.")
    units[j, c] += found.flow[recipient, donor]
    return units, room_left()


@kernel
def _trails(
    units: np.ndarray, donor: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The cells with an odd number, each one's trail and way along it, and the number of trails.

    A recipient's odd cells are even in number, so places 2p and 2p + 1 are a pair.
    """
    odd = np.empty(len(units) + 1, np.int32)
    size = 0
    for cell in range(len(units)):
        odd[size] = cell
        size += units[cell] & 1
    linked = np.full(size, -1, np.int32)
    trail = np.full(size, -1, np.int32)
    way = np.zeros(size, np.int8)
    # Link each odd cell to another of the same donor, unless that donor has room for it.
    free = room.copy()
    waiting = np.full(len(room), -1, np.int32)
    for place in range(size):
        i = donor[odd[place]]
        if free[i] > 0:
            free[i] -= 1
        elif waiting[i] < 0:
            waiting[i] = place
        else:
            linked[place] = waiting[i]
            linked[waiting[i]] = place
            waiting[i] = -1
    # Follow the links from both ends of each pair. A place's partner in its pair is place ^ 1.
    count = 0
    for first in range(0, size, 2):
        if trail[first] < 0:
            trail[first] = count
            trail[first + 1] = count
            way[first] = 1
            way[first + 1] = -1
            for side in range(2):
                place = first + side
                while linked[place] >= 0 and trail[linked[place]] < 0:
                    other = linked[place]
                    trail[other] = count
                    trail[other ^ 1] = count
                    way[other] = -way[place]
                    way[other ^ 1] = way[place]
                    place = other ^ 1
            count += 1
    return odd[:size], trail, way, count


@kernel
def _add_effects(
    v: np.ndarray,
    odd: np.ndarray,
    trail: np.ndarray,
    way: np.ndarray,
    length: float,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """What a move of this `length` along each trail adds to the totals of x and of the targets.

    `v` holds each cell's values, those for x first.
    """
    q = x.shape[1]
    for place in range(len(odd)):
        move = length * way[place]
        values = v[odd[place]]
        for s in range(q):
            x[trail[place], s] += move * values[s]
        for t in range(y.shape[1]):
            y[trail[place], t] += move * values[q + t]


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
    """Move each trail the way of its sign, which makes every cell even, and drop that digit."""
    for place in range(len(odd)):
        step = way[place] * (2 * signs[trail[place]] - 1)
        units[odd[place]] += step
        room[donor[odd[place]]] -= step
    for cell in range(len(units)):
        units[cell] >>= 1
    for i in range(len(room)):
        room[i] >>= 1
