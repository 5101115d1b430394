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

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.parallel import on_threads, spans
from bknn_opt._compute.random import substream
from bknn_opt._compute.small import independent_columns
from bknn_opt._problem import Cells
from bknn_opt._selection.flight import Walk, fly
from bknn_opt._selection.landing import MAX_COMBINATIONS, land

_BLOCK_VALUES = 2**18  # cells times columns that one thread flies together
_RESERVE = 256  # recipients kept for the last flight, to absorb what the blocks leave


class Draw(NamedTuple):
    slots: np.ndarray  # (n_m,) the chosen place in each list
    flight: np.ndarray  # (targets,) unbiased estimates of the two parts of the variance
    landing: np.ndarray
    landed: int = 0  # recipients still undecided after the flight
    dropped: int = 0  # balancing columns that the landing gave up
    pooled: np.ndarray | None = None  # the recipients that their class's flight left undecided


class Cube:
    """Prepared once for a class; draws any number of times.

    `y` (n, targets) and `y_weight` (n_m, targets) define the totals whose variance is tracked.
    They have no influence on the draw. `at` is each cell's row of y, by default its donor's.
    """

    def __init__(
        self,
        cells: Cells,
        psi: np.ndarray,
        y: np.ndarray,
        y_weight: np.ndarray,
        at: np.ndarray | None = None,
    ) -> None:
        self._cells, self._psi, self._y, self._y_weight = cells, psi, y, y_weight
        self._at = cells.donors if at is None else at
        covariance, shares = cells.spread(psi, cells.d**2)
        self._kept = independent_columns(covariance)
        self._q = len(self._kept)
        # Measured against the spread within neighbourhoods, no column dominates the order of the
        # flight or the landing's cost, and a typical cell has a size near one.
        self._scale = np.sqrt(len(psi) / covariance.diagonal()[self._kept])
        self._width = np.einsum("jq,q->j", shares[:, self._kept], self._scale**2)

        size = max(8 * self._q + 64, _BLOCK_VALUES // (psi.shape[1] * (self._q + 1)))
        self._reserve, self._blocks = np.arange(len(psi)), []
        if len(psi) > max(size, 2 * _RESERVE):
            spared = self._reserve % (len(psi) // _RESERVE) == 0
            self._reserve, rest = self._reserve[spared], self._reserve[~spared]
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
        return Draw(slots, flight, 0 * flight), members[rest], walk.phi[rest]

    def flown(self, seed: int, spare: int = 0) -> tuple[np.ndarray, np.ndarray, Walk, np.ndarray]:
        """Fly a large class in blocks, and then what they leave with the reserve.

        Gives the slots so far, the last flight's members and their walk, and the variance.
        """
        slots, flight = np.empty(len(self._psi), np.int64), np.zeros(self._y.shape[1])
        members, phi = self._reserve, self._psi[self._reserve]

        def fly_block(number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            block, variance = self._blocks[number], np.zeros_like(flight)
            walk = self._fly(block, self._psi[block], substream(seed, number), variance)
            slots[block], left = walk.phi.argmax(axis=1), undecided(walk)
            return block[left], walk.phi[left], variance

        if self._blocks:
            flown = on_threads(fly_block, range(len(self._blocks)), "Drawing donors")
            members = np.concatenate([members, *(each[0] for each in flown)])
            phi = np.concatenate([phi, *(each[1] for each in flown)])
            flight += sum(each[2] for each in flown)
        walk = self._fly(members, phi, substream(seed, "last"), flight, spare)
        slots[members] = walk.phi.argmax(axis=1)
        return slots, members, walk, flight

    def values(self, members: np.ndarray) -> np.ndarray:
        """(members, k, columns): what each cell adds to the balanced totals, and to the
        targets'."""
        return _values(
            self._cells, members, self._kept, self._scale, self._y, self._y_weight, self._at
        )

    def _fly(
        self, members: np.ndarray, phi: np.ndarray, seed: int, variance: np.ndarray, spare: int = 0
    ) -> Walk:
        """Fly each member alone, towards equation (20), then all together, for (19)."""
        walk = Walk(phi, self.values(members), np.array([seed], np.uint64))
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
        left, kept = undecided(walk), self._q
        n_landed = len(left)
        while (walk.phi[left] > 0).sum(axis=1).prod(dtype=float) > limit:
            kept -= 1
            fly(walk, kept, left, False, variance)
            left = undecided(walk)
        if len(left):
            land(walk, self._q, left, variance)
        return n_landed, self._q - kept


def undecided(walk: Walk) -> np.ndarray:
    return np.flatnonzero((walk.phi > 0).sum(axis=1) > 1)


@kernel
def _values(
    cells: Cells,
    members: np.ndarray,
    kept: np.ndarray,
    scale: np.ndarray,
    y: np.ndarray,
    y_weight: np.ndarray,
    at: np.ndarray,
) -> np.ndarray:
    """`Walk.v` for these recipients: d_j a_ij, rescaled, and then the targets.

    The paper's cell adds d_j x_i to the totals (equation 22). Taking the same vector from each cell
    of a recipient changes no step, since its φ sum to 1, and it keeps the numbers small.
    """
    q = len(kept)
    v = np.zeros((len(members), cells.donors.shape[1], q + y.shape[1]))
    for r in range(len(members)):
        j = members[r]
        for s in range(q):
            own, unit = cells.own[j, kept[s]], cells.d[j] * cells.unit[j, kept[s]] * scale[s]
            for c in range(cells.counts[j]):
                v[r, c, s] = (cells.x[cells.donors[j, c], kept[s]] - own) * unit
        for t in range(y.shape[1]):
            for c in range(cells.counts[j]):
                change = y[at[j, c], t] - y[at[j, 0], t]
                v[r, c, q + t] = change * y_weight[j, t]
    return v
