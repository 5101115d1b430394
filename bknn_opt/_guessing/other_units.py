"""A part and its whole in different units, such as thousands and ones.

Where the other parts are zero, the two differ by exactly a power of ten. That shows the unit.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from bknn_opt._guessing.observed import FEWEST_ROWS, Amount, side_by_side

_SCREEN = 128  # rows
_SAME = 1e-6  # as a share of a value; single precision keeps seven digits
_FEWEST_SCREENED = 5
_LEAST_SHARE = 0.1  # of the rows, in which the part is the whole


def guess_orders_across_units(
    amounts: Sequence[Amount], tied: Collection[tuple[str, str]]
) -> list[str]:
    """`tied` are the pairs of names in one equality."""
    amounts = [each for each in amounts if each.kind == "number" and not each.coarse]
    if len(amounts) < 2:
        return []
    logs = np.log10(side_by_side(amounts, slice(_SCREEN)).T)
    logs[~np.isfinite(logs)] = np.nan
    # Two values differ by a power of ten if they have the same digits.
    digits = (logs % 1).astype(np.float32)
    rules = []
    for a, first in enumerate(amounts):
        same = np.abs(digits[a + 1 :] - digits[a]) < _SAME
        for b in a + 1 + np.flatnonzero(same.sum(axis=1) >= _FEWEST_SCREENED):
            power = round(np.median((logs[b] - logs[a])[same[b - a - 1]]))
            if power and (first.name, amounts[b].name) not in tied:
                coarser, finer = (first, amounts[b]) if power > 0 else (amounts[b], first)
                rules += _order(coarser, finer, 10 ** abs(power))
    return rules


def _order(coarser: Amount, finer: Amount, factor: int) -> list[str]:
    excess = factor * coarser.values - finer.values
    equal = np.abs(excess) <= 4 * max(coarser.noise, finer.noise) * np.abs(finer.values)
    differences = excess[~equal & ~np.isnan(excess)]
    heap = finer.values[equal & finer.nonzero]
    if len(np.unique(heap)) < FEWEST_ROWS or len(heap) < _LEAST_SHARE * len(differences):
        return []
    if len(differences) < FEWEST_ROWS or differences.min() * differences.max() < 0:
        return []
    sides = f"{float(factor):.15g} * {coarser.name}", finer.name
    return [" <= ".join(sides if differences[0] < 0 else sides[::-1])]
