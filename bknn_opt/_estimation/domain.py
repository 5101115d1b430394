"""How much of the design a domain holds, and so how well its variance is known."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bknn_opt._estimation.design import Design


class Domain:
    """`own` (N,) holds the weights of its rows, and 0 elsewhere. `carried` is the same with each
    recipient's weight moved to its donor."""

    def __init__(self, design: Design, own: np.ndarray, carried: np.ndarray) -> None:
        self.design = design
        self._own = own
        self._carried = carried
        self.rows = np.flatnonzero(own)
        self.size = float(own.sum())
        cluster = design.cluster[self.rows]
        self._share = np.bincount(cluster, own[self.rows], len(design.stratum)) / self.size
        self.n_clusters = int(np.count_nonzero(self._share))
        # Strata taken with certainty have no sampling variance, and so say nothing about it.
        self._drawn = (self._share > 0) & (design.fraction < 1)[design.stratum]
        self._touched = np.bincount(design.stratum[self._drawn], minlength=len(design.fraction))
        self._sampling_df = int(self._touched.sum() - np.count_nonzero(self._touched))
        self._stated = design.stated_df(self.rows)
        if self._stated is not None:
            self._sampling_df = self._stated
            self.n_clusters = self._stated + 1
        self._certain_df = max(int((design.row_fraction[self.rows] == 1).sum()) - 1, 0)

    @cached_property
    def exact(self) -> bool:
        """Every row was taken with certainty, and responded."""
        return not self._drawn.any() and bool(self._carried[self.rows].all())

    @property
    def measurable(self) -> bool:
        return self.exact or (self._sampling_df if self._drawn.any() else self._certain_df) > 0

    def degrees_of_freedom(self, variance: float, nonresponse: np.ndarray) -> int:
        """The clusters less the strata that the domain touches (Korn and Graubard, 1999).

        Rows taken with certainty add only their nonresponse variance, which is measured row by
        row whatever their strata. The two parts are combined as by Satterthwaite (1946).
        """
        if not self._drawn.any():
            return self._certain_df
        if not (self._sampling_df and self._certain_df and variance):
            return self._sampling_df
        part = nonresponse[self.design.row_fraction == 1].sum() / variance
        return round(1 / ((1 - part) ** 2 / self._sampling_df + part**2 / self._certain_df))

    @cached_property
    def inflation(self) -> np.ndarray:
        """(N,) factors on a mean's d·z that undo the pull of each cluster on that mean.

        A cluster with a share h of the domain shows only 1 - h of its deviation from the others,
        so it is divided by that, as in the delete-one-cluster jackknife. The milder c/(c - 1)
        undercovers when clusters are unequal. A stratum that the domain fills is left alone: there
        the design variance's own n/(n - 1) is the textbook's correction.
        """
        stratum = self.design.stratum
        partial = (
            self._drawn & (self._touched < self.design.sampled)[stratum] & (self._stated is None)
        )
        return 1 / np.maximum(1 - self._share * partial, 1e-12)[self.design.cluster]

    @cached_property
    def effective_size(self) -> float:
        """Kish's, allowing for the reuse of donors and the finite population correction."""
        f = self.design.row_fraction
        squares = (1 - f) * self._carried**2 + f * (self._carried - self._own) ** 2
        return float(self.size**2 / squares.sum())

    @cached_property
    def size_is_fixed(self) -> bool:
        """Every sample of this design gives the domain the same summed weight."""
        return self.design.variance(self._own / self.size) < 1e-20
