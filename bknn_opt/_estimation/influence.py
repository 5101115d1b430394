"""Influence values, and the totals of a domain from which statistics build theirs.

A statistic asks a sample for totals and combines them. The totals already allow for imputation,
so the statistic need not know whether there was any.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from bknn_opt._estimation.design import Design, Domain
from bknn_opt._estimation.donations import Donations, NearbyValues, Pairs, Recipients, concatenate
from bknn_opt._estimation.variables import CompletedColumn, DrawnInput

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
    # Of a total: by drawn column and level, the signed roots of the terms of `recipient_variance`.
    recipient_errors: Mapping[tuple[Hashable, int], np.ndarray] = MappingProxyType({})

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
        # A recipient's errors in the two are independent, unless they come from one drawn value.
        shared = [key for key in self.recipient_errors if key in total.recipient_errors]
        covariance = sum(self.recipient_errors[key] * total.recipient_errors[key] for key in shared)
        variance = self.recipient_variance - 2 * r * covariance + r**2 * total.recipient_variance
        return Influence(
            estimate=r,
            values=(self.values - r * total.values) / x,
            naive=(self.naive - r * total.naive) / x,
            residuals=(self.residuals - r * total.residuals) / x,
            recipient_variance=np.maximum(variance, 0) / x**2,
            denominator=total.values[:, 0] / x,
            naive_denominator=total.naive[:, 0] / x,
        )


def delta_method(
    estimate: np.ndarray, jacobian: np.ndarray, parts: Sequence[Influence]
) -> Influence:
    """For a smooth function of the terms of `parts`, with derivatives (terms, their terms).

    A recipient's errors in different parts are taken as independent.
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
    Each variable has its own donations first, and then those of each of its `sources`.
    """

    def __init__(
        self,
        variables: Sequence[CompletedColumn],
        d: np.ndarray,
        rows: np.ndarray,
        sources: Sequence[Sequence[DrawnInput]],
        donations: Sequence[Sequence[Donations]],
        all_rows: bool = False,
    ) -> None:
        reached = [rows]
        for each in itertools.chain(*donations):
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
        self._sources = sources
        self._donations = [[each.renumbered(self._place) for each in some] for some in donations]

    @cached_property
    def size(self) -> Influence:
        """The domain's summed weight, which is the denominator of a mean."""
        return Influence.observed(self.weights.sum(keepdims=True), self.weights[:, None])

    def domain(self, design: Design) -> Domain:
        """A row counts as a respondent only if it answered every variable."""
        weights = [self._respondent_weights(number) for number in range(len(self.variables))]
        responded = np.all(weights, axis=0)
        return Domain(design.at(self.rows), self.weights, np.where(responded, weights[0], 0))

    def _place(self, rows: np.ndarray) -> np.ndarray:
        return rows if isinstance(self.rows, slice) else self.rows.searchsorted(rows)

    def _respondent_weights(self, variable: int) -> np.ndarray:
        """A computed cell's weight goes in equal parts to the donors of its sources."""
        own, *others = self._donations[variable]
        sources = self._sources[variable]
        parts = np.zeros(len(self.d))
        for source in sources:
            parts[self._place(source.rows)] += 1
        weights = own.respondent_weights(np.where(parts, 0.0, self.weights))
        for source, donations in zip(sources, others, strict=True):
            passed = self._passed_to(source, 1 / parts[self._place(source.rows)])
            weights += donations.respondent_weights(passed)
        return np.where(parts, 0.0, weights)

    def _passed_to(self, source: DrawnInput, factors: np.ndarray) -> np.ndarray:
        """(n,) the computed cells' weights times some factors, at the source's recipients."""
        weights = self.weights[self._place(source.rows)] * factors
        return np.bincount(self._place(source.recipients), weights, len(self.d))

    def _total(
        self, donations: Donations, level: int, y: np.ndarray, weights: np.ndarray
    ) -> Influence:
        values, residuals, variance = donations.linearise(level, y, self.d, weights)
        naive = weights * y
        return Influence(
            estimate=naive.sum(keepdims=True),
            values=values[:, None],
            naive=naive[:, None],
            residuals=residuals[:, None],
            recipient_variance=variance[:, None],
        )


def _sources_in(variable: CompletedColumn, rows: np.ndarray) -> list[DrawnInput]:
    within = (each.within(rows) for each in variable.sources)
    return [each for each in within if len(each.rows)]


class LinearSample(Sample):
    """Gives totals of the variables themselves, whose errors the balanced draw reduces."""

    def __init__(
        self, variables: Sequence[CompletedColumn], d: np.ndarray, rows: np.ndarray
    ) -> None:
        sources = [_sources_in(each, rows) for each in variables]
        # A working model's terms reach every respondent, and count for little in a tiny domain.
        self._modelled = set()
        donations = []
        for variable, some in zip(variables, sources, strict=True):
            drawn = [
                (variable, rows),
                *((each.column, np.unique(each.recipients)) for each in some),
            ]
            donations.append([column.index.of(recipients) for column, recipients in drawn])
            for column, _ in drawn:
                if not column.index.is_tiny(rows) and column.models:
                    self._modelled.add(column.name)
        super().__init__(variables, d, rows, sources, donations, all_rows=bool(self._modelled))

    def total(self, variable: int, level: int = 0) -> Influence:
        own, *others = self._donations[variable]
        total = self._drawn_total(self.variables[variable], own, level, self.weights)
        if not others:
            return total
        sources = self._sources[variable]
        weights = [self._passed_to(each, each.slopes) for each in sources]
        factor = self._dependence(sources, weights)[:, None]
        for source, donations, passed in zip(sources, others, weights, strict=True):
            part = self._drawn_total(source.column, donations, 0, passed)
            errors = {key: np.sqrt(factor) * each for key, each in part.recipient_errors.items()}
            total = total._replace(
                values=total.values + part.values - part.naive,
                residuals=total.residuals + part.residuals,
                recipient_variance=total.recipient_variance + factor * part.recipient_variance,
                recipient_errors={**total.recipient_errors, **errors},
            )
        return total

    def _dependence(
        self, sources: Sequence[DrawnInput], weights: Sequence[np.ndarray]
    ) -> np.ndarray:
        """(n,) the factor on the summed variances of a row that drew several sources.

        The sources' errors are correlated, as those of a scale's items are. The imputed values
        show that correlation, since each source predicted the others. So the factor is the
        variance of their summed departures from the model, over the sum of those variances.
        """
        sums = np.zeros(len(self.d))
        squares = np.zeros(len(self.d))
        several = np.count_nonzero(weights, axis=0) > 1
        for source, passed in zip(sources, weights, strict=True):
            if several.any() and source.column.name in self._modelled:
                departures = passed * sum(each.departures(0) for each in source.column.models)
                sums += departures
                squares += departures**2
        if not squares[several].any():
            return np.ones(len(self.d))
        return np.where(several, (sums[several] ** 2).sum() / squares[several].sum(), 1.0)

    def _drawn_total(
        self, column: CompletedColumn, donations: Donations, level: int, weights: np.ndarray
    ) -> Influence:
        """The column's total under any weights (n,), allowing for the values that it drew."""
        y = column.y[self.rows, level]
        total = self._total(donations, level, y, weights)
        modelled = column.name in self._modelled
        if modelled and (further := column.carried_back(weights)).any():
            # An error in one wave's value is passed on to the waves that were drawn after it.
            weights = weights + further
            whole = self._total(donations, level, y, weights)
            values = whole.values - (further * y)[:, None]
            total = whole._replace(estimate=total.estimate, naive=total.naive, values=values)
        for model in column.models if modelled else ():
            sized = weights * model.size * model.filled
            terms = model.terms(level, sized, donations.respondent_weights(sized))
            total = total._replace(
                values=total.values + terms.respondents[:, None] + terms.recipients[:, None],
                residuals=total.residuals + terms.respondents[:, None],
                recipient_variance=total.recipient_variance + terms.variance[:, None],
            )
        errors = np.sign(weights)[:, None] * np.sqrt(np.maximum(total.recipient_variance, 0))
        return total._replace(recipient_errors={(column.name, level): errors})


Function = Callable[[np.ndarray], np.ndarray]


class NonlinearSample(Sample):
    """Gives the total of any function of one numeric variable, such as the indicator y ≤ τ.

    The function is predicted by its mean over nearby respondents, so one search serves them all.
    The draw was not balanced for it. A computed cell moves along its slopes with the nearby values
    of its sources.
    """

    def __init__(
        self, variables: Sequence[CompletedColumn], d: np.ndarray, rows: np.ndarray
    ) -> None:
        (variable,) = variables
        sources = _sources_in(variable, rows)
        self._nearby = [variable.nearby_values(rows)]
        self._nearby += [each.column.nearby_values(each.recipients) for each in sources]
        # The pairs are known now. Predictions and residuals wait for a function.
        super().__init__(variables, d, rows, [sources], [list(map(_links, self._nearby))])

    def total(self, function: Function) -> Influence:
        """`function` acts on each element of an array. What it makes of NaN is ignored."""
        y = np.zeros(len(self.d))
        y[self.inside] = function(self.y[0][self.inside, 0])
        donations = self.donations(function)
        if self._sources[0]:
            donations = Donations.joined([donations, self._through_sources(function)])
        return self._total(donations, 0, y, self.weights)

    def donations(self, function: Function) -> Donations:
        """Of the cells that were drawn."""
        pairs = self._donations[0][0].pairs
        nearby = self._nearby[0]
        imputed = function(self.y[0][pairs.recipient, 0])[:, None]
        prediction = _predicted(function, nearby.near_recipient, imputed)
        residual = imputed - _predicted(function, nearby.near_donor, imputed)
        return Donations.unbalanced(pairs.recipient, pairs.donor, prediction, residual)

    def _through_sources(self, function: Function) -> Donations:
        """Of the computed cells.

        The sources in turn take the values near their donors in place of the drawn ones. What each
        turn changes in the function's mean is the residual of that source's donor.
        """
        sources = self._sources[0]
        rows = np.unique(np.concatenate([each.rows for each in sources]))
        y = self.y[0][self._place(rows)]
        imputed = function(y)
        near_recipient = y.repeat(self._nearby[0].near_donor.shape[1], axis=1)
        near_donor = near_recipient.copy()
        mean = imputed.astype(float)
        variance = np.zeros(mean.shape)
        pairs = []
        for source, nearby in zip(sources, self._nearby[1:], strict=True):
            cells = rows.searchsorted(source.rows)
            drawn = source.column.y[source.recipients]
            slopes = source.slopes[:, None]
            near_recipient[cells] += slopes * (nearby.near_recipient - drawn)
            near_donor[cells] += slopes * (nearby.near_donor - drawn)
            residual = mean[cells] - _predicted(function, near_donor[cells], mean[cells])
            mean[cells] -= residual
            variance[cells] += residual**2
            places = (self._place(source.rows), self._place(nearby.donor))
            pairs.append(Pairs(*places, np.ones(len(cells)), residual))
        prediction = _predicted(function, near_recipient, imputed)
        recipients = Recipients.unbalanced(self._place(rows), prediction, variance)
        return Donations(recipients, concatenate(pairs))


def _links(nearby: NearbyValues) -> Donations:
    no_levels = np.zeros((len(nearby.recipient), 0))
    return Donations.unbalanced(nearby.recipient, nearby.donor, no_levels, no_levels)


def _predicted(function: Function, nearby: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """(cells, 1) the function's mean over each cell's nearby values, if it has any."""
    known = ~np.isnan(nearby)
    count = known.sum(axis=1, keepdims=True)
    mean = function(nearby).sum(axis=1, where=known, keepdims=True) / np.maximum(count, 1)
    return np.where(count, mean, otherwise)
