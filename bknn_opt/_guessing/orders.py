"""Orders between overlapping columns: a start and an end, or a part and its whole."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from bknn_opt._guessing.observed import FALSE_GUESS, FEWEST_ROWS, Amount, side_by_side
from bknn_opt._guessing.structural_zeros import expected_below_diagonal

_SCREEN = 256  # rows
_SAMPLE = 3000
_MOST_PAIRS = 500  # that are looked at in full
_FEWEST_VALUES = 4  # with fewer, an order is a pair of levels that never occurs
_MOST_COUNTS = 40  # different values of a column that is tabulated against a coarse one
_SHORT = 100  # rows, at which one more violation must be expected
_EXCEPTIONS = 0.02  # the share of rows that may break an order with a sharp edge

# Without a sharp edge, the values cannot tell an order from a correlation. The names may.
_IF_NAMED = 2.0  # violations expected of independent columns
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_OPPOSITES = (
    ("start", "end"),
    ("begin", "end"),
    ("first", "last"),
    ("min", "max"),
    ("low", "high"),
    ("lower", "upper"),
    ("net", "gross"),
    ("part", "whole"),
    ("part", "total"),
    ("diastolic", "systolic"),
    ("dia", "sys"),
    ("dbp", "sbp"),
)


Terms = dict[Amount, float]  # the slopes of a linear form


class _Order(NamedTuple):
    low: Amount
    high: Amount
    strict: bool


def guess_orders(
    amounts: Sequence[Amount], tied: Collection[tuple[str, str]], sums: Sequence[Terms]
) -> tuple[list[str], set[tuple[str, str]]]:
    """The rules, and the pairs of counts that they put in order.

    `tied` are the pairs of names in one equality, and `sums` are the forms that equal zero.
    """
    amounts = [each for each in amounts if len(each.distinct) >= _FEWEST_VALUES]
    if len(amounts) < 2:
        return [], set()
    pairs = [(a, b) for a, b in _screened(amounts) if (a.name, b.name) not in tied]
    tried = len(amounts) * (len(amounts) - 1)
    found = [order for a, b in pairs if (order := _order(a, b, tried, len(pairs)))]
    rules = [
        f"{low.name} {'<' if strict else '<='} {high.name}"
        for low, high, strict in _without_sums(_without_paths(found), sums)
    ]
    counts = [(low.name, high.name) for low, high, _ in found if low.coarse or high.coarse]
    return rules, {*counts, *((high, low) for low, high in counts)}


def _screened(amounts: Sequence[Amount]) -> list[tuple[Amount, Amount]]:
    """Pairs that overlap, and yet are seldom out of order in the first rows."""
    values = np.ascontiguousarray(side_by_side(amounts, slice(_SCREEN)).T)
    seen = (~np.isnan(values)).astype(np.float32)
    both = seen @ seen.T
    broken = np.array([np.count_nonzero(column > values, axis=1) for column in values])
    # The same count between different rows tells how much the columns overlap.
    shifted = np.roll(values, values.shape[1] // 2 + 1, axis=1)
    apart = np.array([np.count_nonzero(column > shifted, axis=1) for column in values])
    lowest, highest = np.array([each.distinct[[0, -1]] for each in amounts]).T
    kinds = np.array([each.kind for each in amounts])
    possible = (broken <= 2 * _EXCEPTIONS * both + 1) & (highest[:, None] > lowest)
    possible &= kinds[:, None] == kinds
    np.fill_diagonal(possible, False)
    pairs = np.argwhere(possible)
    promise = (apart / (broken + 1))[possible]
    best = np.sort(np.argsort(-promise, kind="stable")[:_MOST_PAIRS])
    return [(amounts[a], amounts[b]) for a, b in pairs[best]]


def _order(low: Amount, high: Amount, tried: int, at_risk: int) -> _Order | None:
    exceptions = np.count_nonzero(low.values > high.values)
    # That one is zero whenever the other is would be a pair of levels, and is no evidence here.
    rows = np.flatnonzero(low.nonzero & high.nonzero)
    if len(rows) < FEWEST_ROWS or exceptions > _EXCEPTIONS * len(rows):
        return None
    a = low.values[rows[:_SAMPLE]]
    b = high.values[rows[:_SAMPLE]]
    ordered = np.sort(b)
    below = np.searchsorted(ordered, a) / len(a)
    independent = below.mean() * len(rows)
    if independent < np.log(tried / FALSE_GUESS) + 10 * exceptions:
        named = not exceptions and independent >= _IF_NAMED and _named_in_order(low, high)
        return _Order(low, high, strict=False) if named else None
    if low.coarse or high.coarse:
        return _order_of_counts(low, high, at_risk) if not exceptions else None
    # Correlated columns of different sizes are in order too, but do not crowd against the edge.
    ranks = rankdata([a, b], axis=1)
    rho = np.clip(2 * np.sin(np.pi / 6 * np.corrcoef(ranks)[0, 1]), -0.999999, 0.999999)
    scores = ndtri((ranks[0] - 0.5) / len(a))

    def expected(shares: np.ndarray) -> float:
        """Rows with b among these lowest shares of it, under a normal copula."""
        return len(rows) * ndtr((ndtri(shares) - rho * scores) / np.sqrt(1 - rho**2)).mean()

    smooth = expected(below)
    # Few rows tell the correlation poorly, and the expected number depends much on it.
    sharp = smooth >= np.log(at_risk / FALSE_GUESS) + 8 * exceptions + _SHORT / len(rows)
    plausible = low.kind == "date" or _named_in_order(low, high)
    if not sharp and (exceptions or not plausible):
        return None
    ties = expected(np.searchsorted(ordered, a, side="right") / len(a)) - smooth
    strict = ties > -np.log(FALSE_GUESS) and not (low.values == high.values).any()
    return _Order(low, high, strict)


def _order_of_counts(low: Amount, high: Amount, at_risk: int) -> _Order | None:
    """Such as children alive and children born. Their ranks have too many ties to be used."""
    if max(len(low.distinct), len(high.distinct)) > _MOST_COUNTS:
        return None
    rows = np.flatnonzero(~np.isnan(low.values + high.values))[:_SAMPLE]
    expected = expected_below_diagonal(low.values[rows], high.values[rows])
    return _Order(low, high, strict=False) if expected >= np.log(at_risk / FALSE_GUESS) else None


def _named_in_order(low: Amount, high: Amount) -> bool:
    """Whether the names are opposites, or those of a part and its total."""
    lower = set(map(str.lower, _WORD.findall(low.name)))
    upper = set(map(str.lower, _WORD.findall(high.name)))
    if upper - lower in ({"total"}, {"tot"}):
        return bool(lower & upper)
    return any(lower - upper == {a} and upper - lower == {b} for a, b in _OPPOSITES)


def _without_paths(orders: list[_Order]) -> list[_Order]:
    """Leaves out each order that a chain of others gives."""
    if len(orders) < 3:
        return orders
    edges = [(each.low.name, each.high.name) for each in orders]
    names, codes = np.unique(edges, return_inverse=True)
    starts, ends = codes.reshape(-1, 2).T
    kept = np.ones(len(orders), np.bool_)
    for place in range(len(orders)):
        kept[place] = False
        graph = csr_array((kept[kept], (starts[kept], ends[kept])), (len(names), len(names)))
        reached = breadth_first_order(graph, starts[place], return_predecessors=False)
        kept[place] = ends[place] not in reached
    return list(compress(orders, kept))


def _without_sums(orders: list[_Order], sums: Sequence[Terms]) -> list[_Order]:
    """Leaves out each order that follows from the others and from sums of non-negative parts."""
    if not sums or not orders:
        return orders
    parts = dict.fromkeys(amount for terms in sums for amount in terms)
    # Each of these forms is at least zero, and so is any combination with positive weights.
    forms: list[Terms] = [{each.high: 1.0, each.low: -1.0} for each in orders]
    forms += [{each: 1.0} for each in parts if np.mean(each.values < 0) < _EXCEPTIONS]
    forms += [*sums, *({each: -slope for each, slope in terms.items()} for terms in sums)]
    columns = dict.fromkeys(amount for form in forms for amount in form)
    matrix = np.array([[form.get(each, 0.0) for form in forms] for each in columns])
    kept = np.ones(len(forms), np.bool_)
    for place in range(len(orders)):
        kept[place] = False
        try:
            kept[place] = nnls(matrix[:, kept], matrix[:, place])[1] > 1e-9
        except (RuntimeError, np.linalg.LinAlgError):  # not settled, and an order too many is safe
            kept[place] = True
    return list(compress(orders, kept))
