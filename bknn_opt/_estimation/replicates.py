"""A design given by replicate weights, and the checks that they are such weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._checks import OptionError, not_negative, one_of
from bknn_opt._compute.parallel import single_threaded_blas, spans
from bknn_opt._estimation.design import Design
from bknn_opt._estimation.request import REPLICATE_SCALES, Request
from bknn_opt._table.columns import Columns
from bknn_opt._wording import either, listed
from bknn_opt.errors import InputError

_MEAN_TOTAL = 4 / 3  # the replicates' mean total is within this factor of the weights'
_PLAUSIBLE = 20  # levels within this factor of 1 set the standard for all
_ALWAYS_NEAR = 2.2  # a stratified jackknife may double the weight of one very large cluster
_FAR = 8  # times the upper quartile of the distances from the median level, in logarithms
_VARIED = 4  # with fewer distinct weights, a replicate may make them all equal by chance
_ERRATIC = 0.6  # where totals differ from the weights' by this share, one may well be zero
_OFTEN = 1 / 8  # if more totals than this are erratic, a few clusters hold most of the weight
_NEAR_IF_ERRATIC = 8  # a bootstrap may draw such a cluster this many times


@dataclass(frozen=True)
class Replicates(Design):
    """The deviations are those of the replicates from the full sample's estimate."""

    change: np.ndarray  # (N, R) each replicate weight over the weight, less 1
    scale: np.ndarray  # (R,) the factor on each squared deviation

    @staticmethod
    def of(change: np.ndarray, scale: np.ndarray) -> Replicates:
        """The clusters are not known, so each row counts as one, in a single stratum."""
        n = len(change)
        return Replicates(
            cluster=np.arange(n),
            stratum=np.zeros(n, np.int64),
            fraction=np.zeros(1),
            sampled=np.array([n]),
            change=change,
            scale=scale,
        )

    def at(self, rows: np.ndarray | slice) -> Design:
        return self if isinstance(rows, slice) else Replicates.of(self.change[rows], self.scale)

    def stated_df(self, rows: np.ndarray) -> int:
        """The rank of the domain's replicate weights, less 1."""
        with single_threaded_blas():
            blocks = (1 + self.change[rows[span]] for span in spans(len(rows), 2**14))
            values = np.linalg.eigvalsh(sum(block.T @ block for block in blocks))
        return max(int((values > 1e-10 * values[-1]).sum()) - 1, 0)

    def _deviations(self, values: np.ndarray, denominator: np.ndarray | None) -> np.ndarray:
        deviations = np.einsum("i,ir->r", values, self.change)
        if denominator is not None:
            # This makes it the replicate's own ratio, unless its denominator is zero.
            size = 1 + np.einsum("i,ir->r", denominator, self.change)
            deviations /= np.where(np.abs(size) > 1e-9, size, 1)
        return deviations

    @cached_property
    def _factors(self) -> np.ndarray:
        return self.scale


def read_replicates(
    columns: Columns, d: np.ndarray, names: Sequence[Hashable], request: Request
) -> Replicates:
    """`d` (N,) holds the weights. Out of scope they may be anything."""
    if len(names) < 2:
        raise OptionError("replicates", f"must name two columns or more, not {listed(names)}.")
    scale = _scale(len(names), request.replicate_method, request.replicate_scale, request.fay)
    check_replicates(columns, d, names)
    change = np.zeros((len(d), len(names)), order="F")
    for place, name in enumerate(names):
        replicate = columns.finite(name, "replicates")
        np.divide(replicate - d, d, out=change[:, place], where=columns.scope)
    return Replicates.of(change, scale)


def _scale(n: int, method: Any, scale: Any, fay: Any) -> np.ndarray:
    if method is None:
        raise OptionError("replicate_method", f"is needed: one of {either(REPLICATE_SCALES)}.")
    usual = REPLICATE_SCALES[one_of("replicate_method", method, REPLICATE_SCALES)]
    if fay is not None and (method != "fay" or scale is not None):
        raise OptionError("fay", "goes only with the method 'fay', and in place of a scale.")
    if scale is not None:
        factors = list(scale) if isinstance(scale, Iterable) else [scale]
        if len(factors) not in (1, n):
            raise OptionError("replicate_scale", f"must be 1 or {n} numbers, not {len(factors)}.")
        return np.resize([not_negative("replicate_scale", each) for each in factors], n)
    if usual is None:
        problem = "is needed for 'jkn': for each replicate, (n - 1)/n of its stratum's n clusters."
        raise OptionError("replicate_scale", problem)
    if method == "fay" and not (isinstance(fay, Real) and 0 <= float(fay) < 1):
        raise OptionError("fay", f"must be Fay's coefficient, such as 0.5, not {fay!r}.")
    return np.full(n, usual(n, fay))


class _Profile(NamedTuple):
    """A column that should be a replicate weight, against the weights."""

    total: float  # over that of the weights
    level: float  # the same, in the rows where the column is not 0; 0 if there are none
    constant: bool  # it has one value in rows whose weights vary


def check_replicates(columns: Columns, d: np.ndarray, names: Sequence[Hashable]) -> None:
    """Raise one error for all the other columns that a pattern of names took along.

    A replicate's total is a poor guide, since a jackknife may drop a cluster that holds most of the
    weight. So each column is judged by its level. That is about 1 for a jackknife and 2 for
    half-samples, and varies only as far as the method and the clusters make it vary, which the
    other columns show. Rows out of scope are evidence too, if they have a weight in `d`.
    """
    faults: list[str] = []
    profiles: dict[Hashable, _Profile] = {}
    for name in names:
        try:
            profiles[name] = _profile(_values(columns, name), d)
        except InputError as error:
            faults.append(str(error))
    if outliers := list(_outliers(profiles)):
        advice = "Name only replicate weights, in a list or by a narrower pattern."
        faults += [*outliers, advice]
    if faults:
        raise InputError("\n".join(faults))
    ratio = np.mean([each.total for each in profiles.values()])
    if not 1 / _MEAN_TOTAL < ratio < _MEAN_TOTAL:
        raise InputError(
            f"The replicate weights ({listed(names, 2)}) sum to {ratio:.3g} times the weights. "
            "Impute with the survey's weights, and if these are factors, multiply them by those."
        )


def _values(columns: Columns, name: Hashable) -> np.ndarray:
    if (values := columns.finite(name, "replicates")) is None:
        raise InputError(f"{name!r} is given as a replicate weight, but does not hold numbers.")
    advice = "Write 0 for a row that the replicate leaves out."
    columns.refuse(name, np.isnan(values), "is missing", advice)
    return values


def _profile(replicate: np.ndarray, d: np.ndarray) -> _Profile:
    known = np.isfinite(replicate) & np.isfinite(d) & (d > 0)
    kept = known & (replicate != 0)
    if not kept.any():
        return _Profile(0.0, 0.0, False)
    values = replicate[kept]
    weights = d[kept]
    constant = values.min() == values.max() and len(np.unique(weights)) >= _VARIED
    # Calibration can make a replicate weight negative.
    level = np.abs(values).sum() / weights.sum()
    return _Profile(values.sum() / d[known].sum(), level, bool(constant))


def _outliers(profiles: dict[Hashable, _Profile]) -> Iterator[str]:
    """A sentence for each column that is unlike the others."""
    peers = [
        each
        for each in profiles.values()
        if not each.constant and 1 / _PLAUSIBLE < each.level < _PLAUSIBLE
    ]
    if not peers:  # all are on another scale than the weights, which their mean total shows
        return
    levels = np.log([each.level for each in peers])
    centre = np.median(levels)
    erratic = np.mean([abs(each.total - 1) >= _ERRATIC for each in peers])
    near = _NEAR_IF_ERRATIC if erratic > _OFTEN else _ALWAYS_NEAR
    limit = max(np.log(near), _FAR * np.quantile(np.abs(levels - centre), 0.75))
    for name, (total, level, constant) in profiles.items():
        if constant:
            yield f"{name!r} has one value wherever it is not 0, although the weights vary."
        elif not level and not erratic:
            yield f"{name!r} is 0 in every row."
        # A bootstrap that keeps few rows has a high level, but an ordinary total.
        elif level and (
            np.log(level) < centre - limit or (np.log(level) > centre + limit and abs(total) > near)
        ):
            yield f"{name!r} sums to {total:.3g} times the weights, unlike the other replicates."
