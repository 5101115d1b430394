"""Columns that are the logarithm of another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bknn_opt._guessing.evidence import ERRORS, NEAR_MISSES
from bknn_opt._guessing.observed import FEWEST_ROWS, Amount, side_by_side
from bknn_opt._guessing.search import Space

_SCREEN = 100  # rows
_NEAR = 0.15  # typical deviations
_LEAST_CORRELATION = 0.4
_ROUGH = 3  # a fast logarithm misses the last bits
_LEAST_SPREAD = 20  # in residuals
# How a logarithm is written, what is added before it is taken, and the logarithm of its base.
_FORMS = (("log({})", 0, 1.0), ("log({} + 1)", 1, 1.0), ("log({}) / log(10)", 0, np.log(10)))


def guess_logarithms(space: Space) -> Iterator[tuple[str, list[str]]]:
    """Each rule, with the names of the logarithm and of its source."""
    amounts = space.amounts
    usable = np.array([each.kind == "number" and not each.coarse for each in amounts])
    related = (space.correlation > _LEAST_CORRELATION) & usable & usable[:, None]
    first = side_by_side(amounts, slice(_SCREEN)).T
    for pattern, shift, base in _FORMS:
        logarithms = np.log(np.where(first + shift > 0, first + shift, np.nan)) / base
        # A logarithm keeps the order, so it takes a median to about a median.
        medians = np.abs(space.centre[:, None] - np.log(space.centre + shift) / base)
        possible = related & (medians <= space.scale[:, None])
        for left in np.flatnonzero(possible.any(axis=1)).tolist():
            sources = np.flatnonzero(possible[left])
            # Zeros in both columns would fit whatever the other values.
            apart = np.abs(first[left] - logarithms[sources])[:, first[left] != 0]
            margin = _NEAR * min(space.scale[left], 1)
            near = np.sum(apart <= margin, axis=1)
            far = np.sum(apart > margin, axis=1)
            for right in sources[far <= near / 2].tolist():
                if _is_logarithm(amounts[left], amounts[right], shift, base):
                    related[left] = False
                    names = [amounts[left].name, amounts[right].name]
                    yield f"{names[0]} == {pattern.format(names[1])}", names
                    break


def _is_logarithm(left: Amount, right: Amount, shift: int, base: float) -> bool:
    source = right.values + shift
    residual = np.abs(left.values - np.log(source) / base)
    allowed = left.slack + _ROUGH * left.noise * np.abs(left.values)
    allowed += (right.slack / source + right.noise) / base
    seen = np.isfinite(residual)
    close = seen & (residual <= allowed)
    near = seen & ~close & (residual <= 3 * allowed)
    if close.sum() < max(FEWEST_ROWS, (1 - ERRORS) * seen.sum()):
        return False
    if near.sum() > NEAR_MISSES * seen.sum():
        return False
    spread = np.std(left.values[close])
    return bool(spread > _LEAST_SPREAD * np.sqrt(np.mean(residual[close] ** 2)))
