"""The sampling design, which turns influence values into a covariance, and a domain within it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bknn_opt._table.columns import Columns, group_rows
from bknn_opt._wording import listed
from bknn_opt.errors import InputError


@dataclass(frozen=True)
class Design:
    """Stratified sampling of clusters. Without clusters each row is its own.

    With t_hc the sum of the weighted influence values in cluster c of stratum h, the covariance is

        Σ_h (1 - f_h) n_h/(n_h - 1) Σ_c (t_hc - mean_h t)(t_hc - mean_h t)ᵀ

    Another kind of design gives its own `_deviations`, and `_factors` on their squares.
    """

    cluster: np.ndarray  # (N,) each row's cluster, or -1 for a row outside the sample
    stratum: np.ndarray  # (clusters,)
    fraction: np.ndarray  # (strata,) f_h, or 0 without a finite population correction
    sampled: np.ndarray  # (strata,) n_h, counting the clusters that `at` left out

    def covariance(self, values: np.ndarray, denominator: np.ndarray | None = None) -> np.ndarray:
        """(terms, terms), from weighted influence values (N, terms).

        If the terms were divided by an estimated total, `denominator` (N,) holds that total's
        values over the total itself. Replicates use it to divide by their own totals.
        """
        deviations = np.array([self._deviations(term, denominator) for term in values.T])
        return np.einsum("si,ti->st", deviations * self._factors, deviations)

    def variance(self, values: np.ndarray, denominator: np.ndarray | None = None) -> np.ndarray:
        """The diagonal of `covariance`, in the memory of one term."""
        squares = (self._deviations(term, denominator) ** 2 for term in values.T)
        return np.array([(self._factors * each).sum() for each in squares])

    def at(self, rows: np.ndarray | slice) -> Design:
        """The design for values that are zero outside `rows`. A slice stands for all rows."""
        if isinstance(rows, slice):
            return self
        touched, cluster = np.unique(self.cluster[rows], return_inverse=True)
        return Design(cluster, self.stratum[touched], self.fraction, self.sampled)

    def stated_df(self, rows: np.ndarray) -> int | None:
        """A domain's degrees of freedom, if they do not follow from its clusters."""
        return None

    @cached_property
    def row_fraction(self) -> np.ndarray:
        """(N,) the fraction of each row's stratum; 1 marks a row taken with certainty."""
        return np.append(self.fraction[self.stratum], 0.0)[self.cluster]

    def _deviations(self, values: np.ndarray, denominator: np.ndarray | None) -> np.ndarray:
        """One for each cluster, then one for each stratum's left-out clusters, whose t is 0."""
        totals = np.bincount(self.cluster + 1, values)[1:]
        means = np.bincount(self.stratum, totals, len(self.sampled)) / self.sampled
        return np.concatenate([totals - means[self.stratum], -means])

    @cached_property
    def _factors(self) -> np.ndarray:
        n = self.sampled
        factor = (1 - self.fraction) * n / np.maximum(n - 1, 1)
        left_out = n - np.bincount(self.stratum, minlength=len(n))
        return np.concatenate([factor[self.stratum], factor * left_out])


def read_design(
    table: Columns,
    strata: tuple[Hashable, ...],
    clusters: tuple[Hashable, ...],
    fpc: Hashable | None,
) -> Design:
    """Rows out of scope were sampled too, so they count wherever their design is known."""
    columns = table.within(True)
    for name in (*strata, *clusters, *([] if fpc is None else [fpc])):
        known = columns.get(name, "part of the design").notna().to_numpy()
        columns = columns.within(columns.scope & (table.scope | known))
    stratum, labels = group_rows(columns, strata, "strata")
    if clusters:
        cluster, _ = group_rows(columns, (*strata, *clusters), "clusters")
    else:
        cluster = np.where(columns.scope, columns.scope.cumsum() - 1, -1)
    stratum_of_cluster = np.zeros(cluster.max() + 1, np.int64)
    stratum_of_cluster[cluster[columns.scope]] = stratum[columns.scope]
    sampled = np.bincount(stratum_of_cluster)
    unit = "cluster" if clusters else "row"

    fraction = np.zeros(len(sampled))
    if fpc is not None:
        sizes = columns.positive(fpc, "fpc")
        population = np.zeros(len(sampled))
        population[stratum[columns.scope]] = sizes[columns.scope]
        advice = f"It must hold the number of {unit}s in the stratum's population."
        columns.refuse(fpc, sizes != population[stratum], "varies within a stratum", advice)
        columns.refuse(fpc, sizes < sampled[stratum], "is below the sample size", advice)
        fraction = sampled / population
    lonely = np.flatnonzero((sampled == 1) & (fraction < 1))
    if len(lonely):
        which = "The sample"
        if strata:
            which = f"In {listed(strata)}, stratum {listed([labels[each] for each in lonely])}"
        raise InputError(
            f"{which} has only one {unit} ({columns.rows(np.isin(stratum, lonely))}), so its "
            "variance cannot be estimated. Merge it with a similar stratum, or give it an fpc "
            "of 1 if it was taken with certainty."
        )
    return Design(cluster, stratum_of_cluster, fraction, sampled)


class Domain:
    """How much of the design a domain holds, and so how well its variances are known.

    `weights` (N,) are 0 outside the domain. `respondent_weights` are the same after each
    recipient's weight has moved to its donors.
    """

    def __init__(self, design: Design, weights: np.ndarray, respondent_weights: np.ndarray) -> None:
        self.design = design
        self.rows = np.flatnonzero(weights)
        self.size = float(weights.sum())
        self._weights = weights
        self._respondent_weights = respondent_weights

        by_cluster = np.bincount(design.cluster[self.rows], weights[self.rows], len(design.stratum))
        self._cluster_share = by_cluster / self.size
        # Strata taken with certainty have no sampling variance, and so say nothing about it.
        self._at_random = (self._cluster_share > 0) & (design.fraction < 1)[design.stratum]
        self._per_stratum = np.bincount(
            design.stratum[self._at_random], minlength=len(design.fraction)
        )
        self._stated_df = design.stated_df(self.rows)
        if self._stated_df is None:
            self.n_clusters = int(np.count_nonzero(self._cluster_share))
            self._sampling_df = int(self._per_stratum.sum() - np.count_nonzero(self._per_stratum))
        else:
            self.n_clusters = self._stated_df + 1
            self._sampling_df = self._stated_df
        self._certain_df = max(int((design.row_fraction[self.rows] == 1).sum()) - 1, 0)

    @cached_property
    def exact(self) -> bool:
        """Every row was taken with certainty, and responded."""
        return not self._at_random.any() and bool(self._respondent_weights[self.rows].all())

    @cached_property
    def measurable(self) -> bool:
        """An interval can be given."""
        df = self._sampling_df if self._at_random.any() else self._certain_df
        return self.exact or df > 0

    def degrees_of_freedom(self, variance: float, nonresponse: np.ndarray) -> int:
        """The clusters less the strata that the domain touches (Korn and Graubard, 1999).

        Rows taken with certainty add only their `nonresponse` variance (N,), which is measured row
        by row whatever their strata. The two parts are combined as by Satterthwaite (1946).
        """
        if not self._at_random.any():
            return self._certain_df
        if not (self._sampling_df and self._certain_df and variance):
            return self._sampling_df
        part = nonresponse[self.design.row_fraction == 1].sum() / variance
        return round(1 / ((1 - part) ** 2 / self._sampling_df + part**2 / self._certain_df))

    @cached_property
    def inflation(self) -> np.ndarray:
        """(N,) factors on a mean's influence values that undo each cluster's pull on that mean.

        A cluster with a share h of the domain shows only 1 - h of its deviation from the others,
        so it is divided by that, as in the delete-one-cluster jackknife. The milder c/(c - 1)
        undercovers when clusters are unequal. A stratum that the domain fills is left alone: there
        the design variance's own n/(n - 1) is the textbook's correction.
        """
        design = self.design
        if self._stated_df is not None:  # the clusters are not known
            return np.ones(len(design.cluster))
        corrected = self._at_random & (self._per_stratum < design.sampled)[design.stratum]
        h = np.where(corrected, self._cluster_share, 0.0)
        return 1 / np.maximum(1 - h, 1e-12)[design.cluster]

    @cached_property
    def effective_size(self) -> float:
        """Kish's, allowing for the reuse of donors and the finite population correction."""
        f = self.design.row_fraction
        moved = self._respondent_weights - self._weights
        squares = (1 - f) * self._respondent_weights**2 + f * moved**2
        return float(self.size**2 / squares.sum())

    @cached_property
    def size_is_fixed(self) -> bool:
        """Every sample of this design gives the domain the same summed weight."""
        return self.design.variance(self._weights[:, None] / self.size).item() < 1e-20
