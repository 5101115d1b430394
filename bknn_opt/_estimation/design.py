"""The design variance of a total under stratified sampling of clusters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Design:
    """Without clusters each row is its own; without strata there is one."""

    cluster: np.ndarray  # (N,) each row's cluster, or -1 for a row outside the sample
    stratum: np.ndarray  # (clusters,)
    fraction: np.ndarray  # (strata,) sampled share of the clusters; 0 with no correction
    sampled: np.ndarray  # (strata,) clusters, with any that these rows do not touch

    def at(self, rows: Any) -> Design:
        """The design for values that are zero outside some rows in the sample."""
        if isinstance(rows, slice):
            return self
        touched, cluster = np.unique(self.cluster[rows], return_inverse=True)
        return Design(cluster, self.stratum[touched], self.fraction, self.sampled)

    @cached_property
    def row_fraction(self) -> np.ndarray:
        """(N,) the fraction of each row's stratum; 1 marks a row taken with certainty."""
        return np.append(self.fraction[self.stratum], 0.0)[self.cluster]

    def variance(self, weighted: np.ndarray, below: np.ndarray | None = None) -> float:
        """Σ_h (1 - f_h) n_h/(n_h - 1) Σ_c (t_hc - mean_h t)², t being sums of `weighted` (N,).

        For a ratio, `below` is the denominator's d·z over its total. Only replicates need it.
        """
        totals = np.bincount(self.cluster + 1, weighted)[1:]
        n = self.sampled
        means = np.bincount(self.stratum, totals, len(n)) / n
        squares = np.bincount(self.stratum, (totals - means[self.stratum]) ** 2, len(n))
        squares += (n - self._touched) * means**2
        return float(((1 - self.fraction) * n / np.maximum(n - 1, 1) * squares).sum())

    def stated_df(self, rows: np.ndarray) -> int | None:
        """A domain's degrees of freedom, if they do not follow from its clusters."""
        return None

    @cached_property
    def _touched(self) -> np.ndarray:
        return np.bincount(self.stratum, minlength=len(self.sampled))

    def restored(self, variances: np.ndarray) -> float:
        """The share of the rows' nonresponse `variances` (N,) that the correction removed.

        Sampling more of a population does not make a missing value any better known.
        """
        return float((self.row_fraction * variances).sum())
