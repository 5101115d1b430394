"""The draw under overall balance."""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.random import substream
from bknn_opt._selection.cube import Cube, Draw, undecided
from bknn_opt._selection.urn import Urn


class Pooled:
    """The cube over several classes: each flies on its own totals, and the recipients that this
    leaves undecided then fly together on the overall totals, and land once."""

    def __init__(self, urn: Urn) -> None:
        self._urn, self._cells = urn, urn.kept.cells(urn.donors)
        self._cubes = [
            Cube(each.kept.cells(each.donors), each.psi, *each.targets) for each in urn.parts
        ]

    def flown(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The slots so far, the undecided recipients and their φ, and the flights' variance."""
        slots, members, phi = [], [], np.zeros(self._urn.psi.shape)
        flight, start = np.zeros(self._urn.targets.y.shape[1]), 0
        for place, cube in enumerate(self._cubes):
            own, last, walk, variance = cube.flown(substream(seed, place))
            left = undecided(walk)
            phi[start + last[left], : walk.phi.shape[1]] = walk.phi[left]
            slots.append(own)
            members.append(start + last[left])
            flight, start = flight + variance, start + len(own)
        pooled = np.concatenate(members)
        return (
            np.concatenate(slots),
            pooled,
            phi[pooled] / phi[pooled].sum(axis=1, keepdims=True),
            flight,
        )

    def draw(self, seed: int, landing: str) -> Draw:
        slots, pooled, phi, flight = self.flown(seed)
        if not len(pooled):
            return Draw(slots, flight, 0 * flight)
        last = Cube(self._cells.of(pooled), phi, *self._urn.targets.of(pooled)).draw(
            substream(seed, "pooled"), landing
        )
        slots[pooled] = last.slots
        return last._replace(slots=slots, flight=flight + last.flight, pooled=pooled)

    def until(self, seed: int, left: int) -> tuple[Draw, np.ndarray, np.ndarray]:
        """As `Cube.until`."""
        slots, pooled, phi, flight = self.flown(seed)
        members = pooled
        if len(pooled) > left:
            cube = Cube(self._cells.of(pooled), phi, *self._urn.targets.of(pooled))
            last, rest, phi = cube.until(substream(seed, "pooled"), left)
            slots[pooled], members, flight = last.slots, pooled[rest], flight + last.flight
        return Draw(slots, flight, 0 * flight, pooled=pooled), members, phi
