"""The statistics. Each gives a vector of estimates in a domain, with their influence values.

A new one needs a class and an entry in `REGISTRY` here, and its name in `request.STATISTICS`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._estimation.design import Domain
from bknn_opt._estimation.influence import Influence, LinearSample, NonlinearSample, Sample
from bknn_opt._estimation.intervals import Estimate, student, with_intervals
from bknn_opt._estimation.request import Request
from bknn_opt._estimation.variables import CompletedColumn
from bknn_opt._table.columns import Columns

_ROUNDING = 1e-12  # by which a sum of weights may miss a share that it equals

S = TypeVar("S", bound=Sample)


class Statistic(Generic[S]):
    """Of a target, which is a sample's first variable, and of any `other_columns` after it."""

    # Makes the sample whose totals the statistic combines.
    sample: Callable[[Sequence[CompletedColumn], np.ndarray, np.ndarray], S]
    labels: tuple[str, ...] = ()  # the table's columns that tell its terms apart, besides "level"
    is_total = False  # it grows with the weights, as a mean does not
    numbers_only = False  # the target cannot be a category

    def __init__(self, request: Request) -> None:
        self.request = request

    @property
    def other_columns(self) -> list[Hashable]:
        return []

    def check(self, columns: Columns) -> None:
        """Raise an error if the other columns are unfit."""

    def terms(self, variables: Sequence[CompletedColumn]) -> list[dict[str, Any]]:
        """The labels of each estimate, in order."""
        return [{"level": level} for level in variables[0].levels]

    def name_of(self, term: dict[str, Any]) -> Any:
        """What a term adds to the name of its column of exported influence values, or None."""
        return term.get("level")

    def is_binary(self, variables: Sequence[CompletedColumn]) -> bool:
        """Whether the estimates are counts or shares, whose intervals have bounds."""
        return False

    def influence(self, sample: S) -> Iterator[Influence]:
        """The terms in order, in one block or several.

        A category may have hundreds of levels, so a block for each keeps the memory small.
        """
        raise NotImplementedError

    def estimates(self, sample: S, domain: Domain) -> Iterator[Estimate]:
        binary = self.is_binary(sample.variables)
        for block in self.influence(sample):
            yield from with_intervals(
                block, domain, self.request.level, is_total=self.is_total, binary=binary
            )


class Total(Statistic[LinearSample]):
    sample = LinearSample
    is_total = True

    def is_binary(self, variables: Sequence[CompletedColumn]) -> bool:
        return variables[0].binary

    def influence(self, sample: LinearSample) -> Iterator[Influence]:
        return _totals(sample)


class Mean(Statistic[LinearSample]):
    sample = LinearSample

    def is_binary(self, variables: Sequence[CompletedColumn]) -> bool:
        return variables[0].binary

    def influence(self, sample: LinearSample) -> Iterator[Influence]:
        return (total.over(sample.size) for total in _totals(sample))


class Ratio(Statistic[LinearSample]):
    sample = LinearSample
    labels = ("over",)

    @property
    def other_columns(self) -> list[Hashable]:
        return [self.request.over]

    def check(self, columns: Columns) -> None:
        if columns.finite(self.request.over, "over") is None:
            raise OptionError("over", f"names {self.request.over!r}, which does not hold numbers.")

    def terms(self, variables: Sequence[CompletedColumn]) -> list[dict[str, Any]]:
        target, denominator = variables
        return [{"level": level, "over": denominator.name} for level in target.levels]

    def influence(self, sample: LinearSample) -> Iterator[Influence]:
        denominator = sample.total(1)
        return (total.over(denominator) for total in _totals(sample))


def _totals(sample: LinearSample) -> Iterator[Influence]:
    """Of the target, one level at a time."""
    return (sample.total(0, level) for level in range(len(sample.variables[0].levels)))


class Quantiles(Statistic[NonlinearSample]):
    """With Woodruff's (1952) interval: that of the distribution function, inverted.

    It needs no density, and so there are no influence values of the quantile itself.
    """

    sample = NonlinearSample
    labels = ("q",)
    numbers_only = True

    @property
    def shares(self) -> Sequence[float]:
        return self.request.q

    def terms(self, variables: Sequence[CompletedColumn]) -> list[dict[str, Any]]:
        return [{"q": q} for q in self.shares]

    def estimates(self, sample: NonlinearSample, domain: Domain) -> Iterator[Estimate]:
        distribution = _Distribution(sample.y[0][sample.inside, 0], sample.d[sample.inside])
        for q in self.shares:
            value = distribution.quantile(q)
            influence = sample.total(at_most(value)).over(sample.size)
            (share,) = with_intervals(influence, domain, self.request.level)
            if domain.exact:
                yield Estimate(value, 0.0, value, value, 0.0, share.df)
            elif not domain.measurable:
                yield Estimate(value, np.nan, np.nan, np.nan, np.nan, share.df)
            else:
                yield self._inverted(q, share, distribution, domain)

    def _inverted(
        self, q: float, share: Estimate, distribution: _Distribution, domain: Domain
    ) -> Estimate:
        """`share` is that of the weight at or below the quantile."""
        quantile = distribution.quantile
        value = quantile(q)
        t = student(share.df, (1 - self.request.level) / 2)
        if value == distribution.values[-1]:
            # Every row is at or below it, so the share shows no variance.
            half = t * np.sqrt(q * (1 - q) / domain.effective_size)
            margin = naive_margin = half
            excess = 1 - q
        else:
            half = share.high - share.value
            margin = t * share.se
            naive_margin = t * share.naive_se
            # The share may always exceed q by one row's weight. Only ties take it further.
            excess = share.value - q - distribution.weights[distribution.values == value].max()
        # An interval about a share far above q would hide the lower values.
        centre = q if excess > half / 2 else share.value
        return Estimate(
            value=value,
            se=(quantile(centre + margin) - quantile(centre - margin)) / (2 * t),
            low=quantile(centre - half),
            high=quantile(centre + half),
            naive_se=(quantile(centre + naive_margin) - quantile(centre - naive_margin)) / (2 * t),
            df=share.df,
        )


class Median(Quantiles):
    @property
    def shares(self) -> Sequence[float]:
        return [0.5]


def at_most(limit: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda y: y <= limit


class _Distribution:
    """Sorted values, with weights that sum to 1."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(values)
        self.values = values[order]
        self.weights = weights[order] / weights[order].sum()
        self._cumulative = self.weights.cumsum()

    def quantile(self, share: float) -> float:
        """The smallest value with at least that share at or below it; NaN beyond 0 and 1."""
        if not -_ROUNDING <= share <= 1 + _ROUNDING:
            return np.nan
        place = self._cumulative.searchsorted(share - _ROUNDING)
        return float(self.values[min(place, len(self.values) - 1)])


REGISTRY: dict[str, type[Statistic[Any]]] = {
    "total": Total,
    "mean": Mean,
    "ratio": Ratio,
    "median": Median,
    "quantile": Quantiles,
}
