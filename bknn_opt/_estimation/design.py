"""The design variance of a total under stratified sampling of clusters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Design:
    """Without clusters each row is its own; without strata there is one."""

    cluster: np.ndarray  # (N,) each row's cluster, or -1 for a row outside the sample
    stratum: np.ndarray  # (clusters,)
    fraction: np.ndarray  # (strata,) sampled share of the clusters; 0 with no correction

    @cached_property
    def row_fraction(self) -> np.ndarray:
        """(N,) the fraction of each row's stratum; 1 marks a row taken with certainty."""
        return np.append(self.fraction[self.stratum], 0.0)[self.cluster]

    def variance(self, weighted: np.ndarray) -> float:
        """Σ_h (1 - f_h) n_h/(n_h - 1) Σ_c (t_hc - mean_h t)², t being sums of `weighted` (N,)."""
        totals = np.bincount(self.cluster + 1, weighted)[1:]
        n = np.bincount(self.stratum)
        deviations = totals - (np.bincount(self.stratum, totals) / n)[self.stratum]
        squares = np.bincount(self.stratum, deviations**2)
        return float(((1 - self.fraction) * n / np.maximum(n - 1, 1) * squares).sum())

    def restored(self, variances: np.ndarray) -> float:
        """The share of the rows' nonresponse `variances` (N,) that the correction removed.

        Sampling more of a population does not make a missing value any better known.
        """
        return float((self.row_fraction * variances).sum())
