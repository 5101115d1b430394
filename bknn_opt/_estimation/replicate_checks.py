"""Tell replicate weights from other columns that a pattern of names took along.

A replicate's total is a poor guide, since a jackknife may drop a cluster that holds most of the
weight. So each column is judged by its level: its total over that of the weights, in the rows that
it keeps. That is about 1 for a jackknife and 2 for half-samples, and varies only as far as the
method and the clusters make it vary, which the other columns show.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bknn_opt._table.columns import Columns
from bknn_opt._wording import listed
from bknn_opt.errors import InputError

_MEAN_TOTAL = 4 / 3  # the replicates' mean total is within this factor of the weights'
_PLAUSIBLE = 20  # levels within this factor of 1 set the standard for all
_ALWAYS_NEAR = 2.2  # a stratified jackknife may double the weight of one very large cluster
_FAR = 8  # times the upper quartile of the distances from the median level, in logarithms
_VARIED = 4  # with fewer distinct weights, a replicate may make them all equal by chance
_ERRATIC = 0.6  # where totals stray from the weights' by this share, one may well be zero
_OFTEN = 1 / 8  # if more totals than this stray so far, a few clusters hold most of the weight,
_NEAR_IF_ERRATIC = 8  # and a bootstrap may draw one of them this many times


class _Profile(NamedTuple):
    total: float  # over that of the weights
    level: float  # 0 if no row is kept
    constant: bool  # in rows whose weights vary


def check_replicates(columns: Columns, d: np.ndarray, names: Sequence[Hashable]) -> None:
    """One error for all the bad columns. Rows out of scope are evidence too, if they have a `d`."""
    faults: list[str] = []
    profiles: dict[Hashable, _Profile] = {}
    for name in names:
        try:
            profiles[name] = _profile(_values(columns, name), d)
        except InputError as error:
            faults.append(str(error))
    if strays := list(_strays(profiles)):
        advice = "Name only replicate weights, in a list or by a narrower pattern."
        faults += [*strays, advice]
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


def _strays(profiles: dict[Hashable, _Profile]) -> Iterator[str]:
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
