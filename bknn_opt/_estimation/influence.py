"""Influence values, and the totals of a domain from which statistics build theirs.

A statistic asks a sample for totals and combines them. The totals already allow for imputation,
so the statistic need not know whether there was any.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bknn_opt._estimation.design import Design, Domain
from bknn_opt._estimation.donations import Donations
from bknn_opt._estimation.variables import CompletedColumn

_FEW_ROWS = 0.1  # a sample with more than this share of the table is not worth cutting out


class Influence(NamedTuple):
    """Some estimates, with matrices (n, terms) whose column sums vary as the estimates do."""

    estimate: np.ndarray  # (terms,)
    values: np.ndarray  # d·z, the weighted influence values
    naive: np.ndarray  # the same, as if imputed values had been observed
    residuals: np.ndarray  # the part of `values` that is a respondent's residual
    recipient_variance: np.ndarray  # each recipient's variance due to nonresponse
    denominator: np.ndarray | None = None  # (n,) of a ratio, as `Design.covariance` takes it
    naive_denominator: np.ndarray | None = None

    @staticmethod
    def observed(estimate: np.ndarray, values: np.ndarray) -> Influence:
        """With no allowance for imputation."""
        zeros = np.zeros(values.shape)
        return Influence(estimate, values, values, zeros, zeros)

    @property
    def nonresponse(self) -> np.ndarray:
        """Each row's variance due to nonresponse."""
        return self.residuals**2 + self.recipient_variance

    def over(self, total: Influence) -> Influence:
        """The ratios R = Y/X to one total, with z = (z_y - R z_x) / X (Woodruff, 1971)."""
        x = total.estimate.item() or np.nan
        r = self.estimate / x
        return Influence(
            estimate=r,
            values=(self.values - r * total.values) / x,
            naive=(self.naive - r * total.naive) / x,
            residuals=(self.residuals - r * total.residuals) / x,
            recipient_variance=(self.recipient_variance + r**2 * total.recipient_variance) / x**2,
            denominator=total.values[:, 0] / x,
            naive_denominator=total.naive[:, 0] / x,
        )


def delta_method(
    estimate: np.ndarray, jacobian: np.ndarray, parts: Sequence[Influence]
) -> Influence:
    """For a smooth function of the terms of `parts`, with derivatives (terms, their terms).

    As in a ratio, a recipient's errors in different parts are taken as independent.
    """

    def combined(matrices: list[np.ndarray], factors: np.ndarray) -> np.ndarray:
        return np.einsum("ip,tp->it", np.hstack(matrices), factors)

    return Influence(
        estimate=estimate,
        values=combined([each.values for each in parts], jacobian),
        naive=combined([each.naive for each in parts], jacobian),
        residuals=combined([each.residuals for each in parts], jacobian),
        recipient_variance=combined([each.recipient_variance for each in parts], jacobian**2),
    )


class Sample:
    """Some variables at the n rows that a domain's estimates rest on.

    These are the domain's `rows` and those in its `donations`, so a small domain takes little work.
    """

    def __init__(
        self,
        variables: Sequence[CompletedColumn],
        d: np.ndarray,
        rows: np.ndarray,
        donations: Sequence[Donations],
        all_rows: bool = False,
    ) -> None:
        reached = [rows]
        for each in donations:
            reached += [each.recipients.row, each.pairs.donor]
        self.rows: np.ndarray | slice = slice(None)  # of the table
        if not all_rows and sum(map(len, reached)) <= _FEW_ROWS * len(d):
            self.rows = np.unique(np.concatenate(reached))
        self.variables = variables
        self.y = [each.y[self.rows] for each in variables]  # (n, levels) each
        self.d = d[self.rows]
        self.inside = self._place(rows)  # the domain's places among the n
        self.weights = np.zeros(len(self.d))  # d in the domain, and 0 elsewhere
        self.weights[self.inside] = d[rows]
        self._donations = [each.renumbered(self._place) for each in donations]

    @cached_property
    def size(self) -> Influence:
        """The domain's summed weight, which is the denominator of a mean."""
        return Influence.observed(self.weights.sum(keepdims=True), self.weights[:, None])

    def domain(self, design: Design) -> Domain:
        """A row counts as a respondent only if it answered every variable."""
        weights = [each.respondent_weights(self.weights) for each in self._donations]
        responded = np.all(weights, axis=0)
        return Domain(design.at(self.rows), self.weights, np.where(responded, weights[0], 0))

    def _place(self, rows: np.ndarray) -> np.ndarray:
        return rows if isinstance(self.rows, slice) else self.rows.searchsorted(rows)

    def _total(self, donations: Donations, level: int, y: np.ndarray) -> Influence:
        values, residuals, variance = donations.linearise(level, y, self.d, self.weights)
        naive = self.weights * y
        return Influence(
            estimate=naive.sum(keepdims=True),
            values=values[:, None],
            naive=naive[:, None],
            residuals=residuals[:, None],
            recipient_variance=variance[:, None],
        )


class LinearSample(Sample):
    """Gives totals of the variables themselves, whose errors the balanced draw reduces."""

    def __init__(
        self, variables: Sequence[CompletedColumn], d: np.ndarray, rows: np.ndarray
    ) -> None:
        donations = [each.index.of(rows) for each in variables]
        # A working model's terms reach every respondent, and count for little in a tiny domain.
        self._models = [[] if each.index.is_tiny(rows) else each.models for each in variables]
        super().__init__(variables, d, rows, donations, all_rows=any(self._models))

    def total(self, variable: int, level: int = 0) -> Influence:
        donations = self._donations[variable]
        total = self._total(donations, level, self.y[variable][:, level])
        for model in self._models[variable]:
            weights = self.weights * model.size
            terms = model.terms(level, weights, donations.respondent_weights(weights))
            total = total._replace(
                values=total.values + terms.respondents[:, None] + terms.recipients[:, None],
                residuals=total.residuals + terms.respondents[:, None],
                recipient_variance=total.recipient_variance + terms.variance[:, None],
            )
        return total


class NonlinearSample(Sample):
    """Gives the total of any function of one numeric variable, such as the indicator y ≤ τ.

    The function is predicted by its mean over nearby respondents, so one search serves them all.
    The draw was not balanced for it.
    """

    def __init__(
        self, variables: Sequence[CompletedColumn], d: np.ndarray, rows: np.ndarray
    ) -> None:
        (variable,) = variables
        self._nearby = variable.nearby_values(rows)
        # The pairs are known now. Predictions and residuals wait for a function.
        no_levels = np.zeros((len(self._nearby.recipient), 0))
        links = Donations.unbalanced(
            self._nearby.recipient, self._nearby.donor, no_levels, no_levels
        )
        super().__init__(variables, d, rows, [links])

    def total(self, function: Callable[[np.ndarray], np.ndarray]) -> Influence:
        """`function` acts on each element of an array. What it makes of NaN is ignored."""
        y = np.zeros(len(self.d))
        y[self.inside] = function(self.y[0][self.inside, 0])
        return self._total(self.donations(function), 0, y)

    def donations(self, function: Callable[[np.ndarray], np.ndarray]) -> Donations:
        pairs = self._donations[0].pairs
        imputed = function(self.y[0][pairs.recipient, 0])

        def predicted(nearby: np.ndarray) -> np.ndarray:
            known = ~np.isnan(nearby)
            count = known.sum(axis=1)
            mean = function(nearby).sum(axis=1, where=known) / np.maximum(count, 1)
            return np.where(count, mean, imputed)[:, None]

        prediction = predicted(self._nearby.near_recipient)
        residual = imputed[:, None] - predicted(self._nearby.near_donor)
        return Donations.unbalanced(pairs.recipient, pairs.donor, prediction, residual)
