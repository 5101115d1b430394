"""The second stage of the method (Section 4.6, Algorithm 2): draw φ from ψ.

Choosing donors is a sampling problem. The units are the cells (i, j), with inclusion probabilities
ψ_ij, and each recipient's list is a stratum, a group with its own sample size. A draw should have

    Σ_i φ_ij = 1                                      equation (3)
    E[φ_ij] = ψ_ij                                    equation (21)
    Σ_j d_j Σ_i φ_ij x_i = Σ_j d_j Σ_i ψ_ij x_i       equation (19)

The cube method (Deville and Tillé, 2004) does this in two phases. The `flight` decides all but at
most q recipients and keeps all three. The `landing` decides the rest, and must let the totals
stray a little (Remark 3). Equation (20) asks for the totals recipient by recipient, which one
donor can seldom give, so each recipient flies alone as far as it can before they fly together.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.parallel import on_threads, spans
from bknn_opt._compute.random import substream
from bknn_opt._compute.small import independent_columns
from bknn_opt._problem import Cells
from bknn_opt._selection.flight import Walk, fly
from bknn_opt._selection.landing import MAX_COMBINATIONS, land
from bknn_opt._selection.sampling import Draw, SamplingProblem, Targets

_BLOCK_VALUES = 2**18  # cells times columns that one thread flies together
_RESERVE = 256  # recipients kept for the last flight, to absorb what the blocks leave


class Cube:
    """Prepared once for a class; draws any number of times."""

    def __init__(self, cells: Cells, psi: np.ndarray, targets: Targets) -> None:
        self._cells = cells
        self._psi = psi
        self._targets = targets
        covariance, shares = cells.covariance(psi, cells.d**2)
        self._columns = independent_columns(covariance)
        self._q = len(self._columns)
        # Measured against the spread within neighbourhoods, no column dominates the order of the
        # flight or the landing's cost, and a typical cell has a size near one.
        self._scale = np.sqrt(len(psi) / covariance.diagonal()[self._columns])
        self._width = np.einsum("jq,q->j", shares[:, self._columns], self._scale**2)

        size = max(8 * self._q + 64, _BLOCK_VALUES // (psi.shape[1] * (self._q + 1)))
        self._reserve = np.arange(len(psi))
        self._blocks = []
        if len(psi) > max(size, 2 * _RESERVE):
            spared = self._reserve % (len(psi) // _RESERVE) == 0
            rest = self._reserve[~spared]
            self._reserve = self._reserve[spared]
            self._blocks = [rest[span] for span in spans(len(rest), size)]

    def draw(self, seed: int, landing: str = "lp") -> Draw:
        slots, members, walk, flight = self.flown(seed)
        landed = np.zeros_like(flight)
        n_landed, dropped = self._land(walk, landing, landed)
        slots[members] = walk.phi.argmax(axis=1)
        return Draw(slots, flight, landed, n_landed, dropped)

    def until(self, seed: int, left: int) -> tuple[Draw, np.ndarray, np.ndarray]:
        """Fly until about `left` recipients are undecided; the draw so far, they, and their φ."""
        slots, members, walk, flight = self.flown(seed, max(left - self._q, 0))
        rest = undecided(walk)
        return Draw(slots, flight, np.zeros_like(flight)), members[rest], walk.phi[rest]

    def flown(self, seed: int, spare: int = 0) -> tuple[np.ndarray, np.ndarray, Walk, np.ndarray]:
        """Fly a large class in blocks, and then what they leave with the reserve.

        Gives the slots so far, the last flight's members and their walk, and the variance.
        """
        slots = np.empty(len(self._psi), np.int64)
        flight = np.zeros(self._targets.y.shape[1])
        members = self._reserve
        phi = self._psi[self._reserve]

        def fly_block(number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            block = self._blocks[number]
            variance = np.zeros_like(flight)
            walk = self._fly(block, self._psi[block], substream(seed, number), variance)
            slots[block] = walk.phi.argmax(axis=1)
            left = undecided(walk)
            return block[left], walk.phi[left], variance

        if self._blocks:
            flown = on_threads(fly_block, range(len(self._blocks)), "Drawing donors")
            members = np.concatenate([members, *(each[0] for each in flown)])
            phi = np.concatenate([phi, *(each[1] for each in flown)])
            flight += sum(each[2] for each in flown)
        walk = self._fly(members, phi, substream(seed, "last"), flight, spare)
        slots[members] = walk.phi.argmax(axis=1)
        return slots, members, walk, flight

    def _fly(
        self, members: np.ndarray, phi: np.ndarray, seed: int, variance: np.ndarray, spare: int = 0
    ) -> Walk:
        """Fly each member alone, towards equation (20), then all together, for (19)."""
        values = cell_values(self._cells, members, self._columns, self._scale, self._targets)
        walk = Walk(phi, values, np.array([seed], np.uint64))
        # Those flown last are the likeliest to reach the landing, so they should be narrow.
        widest_first = np.argsort(-self._width[members], kind="stable")
        fly(walk, self._q, np.arange(len(members)), True, variance)
        if spare:
            widest_first = widest_first[np.isin(widest_first, undecided(walk))][:-spare]
        fly(walk, self._q, widest_first, False, variance)
        return walk

    def _land(self, walk: Walk, landing: str, variance: np.ndarray) -> tuple[int, int]:
        """Drop columns, last first, until the LP can take over or nobody is undecided."""
        limit = MAX_COMBINATIONS if landing == "lp" else 1
        left = undecided(walk)
        kept = self._q
        n_landed = len(left)
        while (walk.phi[left] > 0).sum(axis=1).prod(dtype=float) > limit:
            kept -= 1
            fly(walk, kept, left, False, variance)
            left = undecided(walk)
        if len(left):
            land(walk, self._q, left, variance)
        return n_landed, self._q - kept


class PooledCube:
    """The cube over several classes.

    Each class flies on its own totals. The recipients that this leaves undecided are pooled: they
    fly together on the overall totals, and land once.
    """

    def __init__(self, problem: SamplingProblem) -> None:
        self._problem = problem
        self._cubes = [Cube(each.extended, each.psi, each.targets) for each in problem.classes]

    def draw(self, seed: int, landing: str) -> Draw:
        draw, pooled, phi = self._fly_classes(seed)
        if not len(pooled):
            return draw
        last = self._pool(pooled, phi).draw(substream(seed, "pooled"), landing)
        draw.slots[pooled] = last.slots
        return last._replace(slots=draw.slots, flight=draw.flight + last.flight, pooled=pooled)

    def until(self, seed: int, left: int) -> tuple[Draw, np.ndarray, np.ndarray]:
        """As `Cube.until`."""
        draw, pooled, phi = self._fly_classes(seed)
        if len(pooled) <= left:
            return draw, pooled, phi
        last, rest, phi = self._pool(pooled, phi).until(substream(seed, "pooled"), left)
        draw.slots[pooled] = last.slots
        return draw._replace(flight=draw.flight + last.flight), pooled[rest], phi

    def _pool(self, members: np.ndarray, phi: np.ndarray) -> Cube:
        return Cube(self._problem.extended.of(members), phi, self._problem.targets.of(members))

    def _fly_classes(self, seed: int) -> tuple[Draw, np.ndarray, np.ndarray]:
        """The draw so far, the undecided recipients, and their φ."""
        slots = []
        members = []
        phi = np.zeros(self._problem.psi.shape)
        flight = np.zeros(self._problem.targets.y.shape[1])
        start = 0
        for number, cube in enumerate(self._cubes):
            own, last, walk, variance = cube.flown(substream(seed, number))
            left = undecided(walk)
            members.append(start + last[left])
            phi[members[-1], : walk.phi.shape[1]] = walk.phi[left]
            slots.append(own)
            flight += variance
            start += len(own)
        pooled = np.concatenate(members)
        draw = Draw(np.concatenate(slots), flight, np.zeros_like(flight), pooled=pooled)
        return draw, pooled, phi[pooled] / phi[pooled].sum(axis=1, keepdims=True)


def cube_for(problem: SamplingProblem) -> Cube | PooledCube:
    """A `Cube` for one class, or a `PooledCube` for several."""
    if problem.classes:
        return PooledCube(problem)
    return Cube(problem.extended, problem.psi, problem.targets)


def undecided(walk: Walk) -> np.ndarray:
    return np.flatnonzero((walk.phi > 0).sum(axis=1) > 1)


@kernel
def cell_values(
    cells: Cells, members: np.ndarray, columns: np.ndarray, scale: np.ndarray, targets: Targets
) -> np.ndarray:
    """`Walk.v` for these recipients: d_j a_ij in some columns times `scale`, then the targets.

    The paper's cell adds d_j x_i to the totals (equation 22). Taking the same vector from each cell
    of a recipient changes no step, since its φ sum to 1, and it keeps the numbers small.
    """
    y, y_weight, at = targets
    q = len(columns)
    v = np.zeros((len(members), cells.donors.shape[1], q + y.shape[1]))
    for r in range(len(members)):
        j = members[r]
        for s in range(q):
            own = cells.own[j, columns[s]]
            unit = cells.d[j] * cells.unit[j, columns[s]] * scale[s]
            for c in range(cells.counts[j]):
                v[r, c, s] = (cells.x[cells.donors[j, c], columns[s]] - own) * unit
        for t in range(y.shape[1]):
            for c in range(cells.counts[j]):
                change = y[at[j, c], t] - y[at[j, 0], t]
                v[r, c, q + t] = change * y_weight[j, t]
    return v
