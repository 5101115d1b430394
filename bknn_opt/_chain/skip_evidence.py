"""Guess skip patterns: a column that is always empty at some values of another, its filter.

Empty cells are weighed against the nonresponse next to them. If few people in their eighties
answered, it may be chance that nobody over ninety did.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from typing import NamedTuple

import numpy as np

from bknn_opt._chain.filters import ByThreshold, ByValue, Filter, Filters
from bknn_opt._rules.syntax import all_of

_MOST_FILTERS = 3  # for one column
_CHANCE_OF_ONE = 0.05  # empty rows are no evidence if nonresponse alone is likelier than this
_NEAR_ROWS = 50  # the fewest rows inside a threshold from which its nonresponse is estimated
_EDGE_ANSWERS = 8  # the first so many inside a threshold show how abruptly the answers start
_ABRUPT = 0.4  # their rate of response must be this share of the overall one


class EvidenceThreshold(NamedTuple):
    """How much evidence a pattern needs."""

    chance: float  # that all the filters and thresholds tried give such a pattern by luck
    fewest_rows: int  # a few neighbouring rows are often lost together
    strays: float  # share of rows that may have answered a question they should have skipped
    abrupt: bool  # answers must stop at a threshold, and not fade towards it


FOLLOWED = EvidenceThreshold(chance=1e-6, fewest_rows=10, strays=0.0, abrupt=True)
SUSPECTED = EvidenceThreshold(chance=1e-6, fewest_rows=30, strays=0.03, abrupt=False)
# A skip code shows that there is a filter. It only remains to find which.
CODED = EvidenceThreshold(chance=1e-3, fewest_rows=3, strays=0.05, abrupt=False)


class Pattern(NamedTuple):
    condition: str
    off: np.ndarray  # (N,) the rows where it is false


def guess_condition(
    empty: np.ndarray,
    rows: np.ndarray,
    filters: Filters,
    usable: Callable[[Hashable], bool],
    standard: EvidenceThreshold,
    equated: Collection[Hashable] = (),
) -> str | None:
    """The condition under which a column applies, judged from where it is `empty` among `rows`.

    A total is low where its part was not asked, and so looks like a filter. The columns that are
    `equated` with this one are therefore tried last, and only where the other filters are known.
    """
    conditions: list[str] = []
    # A Bonferroni correction for the number of filters tried.
    needed = np.log(max(len(filters), 1) / standard.chance)
    run = min(standard.fewest_rows, FOLLOWED.fewest_rows)
    decided = rows
    for _ in range(_MOST_FILTERS):
        tried = filters.worth_trying(empty, rows, run, 2 if standard.strays else 0)
        found = []
        for by in (each for each in tried if usable(each.name)):
            among = decided if by.name in equated else rows
            if pattern := _pattern(by, empty, among, standard, needed):
                found.append((by, pattern))
        if not found:
            break
        found = [each for each in found if each[0].name not in equated] or found
        chosen, best = max(found, key=lambda each: (each[1].off & rows & empty).sum())
        conditions.append(best.condition)
        rows = rows & ~best.off
        decided = decided & rows & (chosen.codes >= 0)
    return all_of(*conditions)


def either_condition(
    empty: np.ndarray, rows: np.ndarray, filters: Filters, usable: Callable[[Hashable], bool]
) -> str | None:
    """A condition "A or B", found as a pattern among the rows where A is false.

    A is tried for the values at which the column is empty most strikingly.
    """
    rate = empty[rows].sum() / max(rows.sum(), 1)
    values = []
    for by in filters.by_value:
        if not usable(by.name):
            continue
        filled, blank = _counts(by, empty, rows)
        size = np.maximum(filled + blank, 1)
        excess = (blank - rate * size) / np.sqrt(size) * (blank >= SUSPECTED.fewest_rows)
        values.append((excess.max(), by, excess.argmax()))
    values.sort(key=lambda each: -each[0])
    stricter = SUSPECTED._replace(chance=SUSPECTED.chance / max(len(filters), 1), strays=0.0)
    for excess, by, code in values[:_MOST_FILTERS]:
        inside = rows & (by.codes == code)
        if excess > 0 and (text := guess_condition(empty, inside, filters, usable, stricter)):
            return f"{by.condition(np.array([code]))} or {text}"
    return None


def _counts(by: Filter, empty: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The filled and the empty cells at each of the filter's codes, (2, codes)."""
    kind = np.where(rows, 2 * (by.codes + 1) + empty, 0)
    return np.bincount(kind, minlength=2 * len(by.values) + 2)[2:].reshape(-1, 2).T


def _pattern(
    by: Filter, empty: np.ndarray, rows: np.ndarray, standard: EvidenceThreshold, needed: float
) -> Pattern | None:
    """`needed` is the evidence that it takes: minus the logarithm of a chance."""
    filled, blank = _counts(by, empty, rows)
    if not filled.any() or blank.sum() < standard.fewest_rows:
        return None
    # In a column that is nearly empty everywhere, a few answers are the rule.
    strays = min(standard.strays, filled.sum() / (filled.sum() + blank.sum()) / 10)
    standard = standard._replace(strays=strays)
    # Each value, or threshold, was picked among this many.
    log_candidates = np.log(len(filled))
    if isinstance(by, ByValue):
        off = _empty_values(by, filled, blank, standard, needed, log_candidates)
        return Pattern(by.condition(off), np.isin(by.codes, off)) if len(off) else None
    return _thresholds(by, filled, blank, standard, needed + log_candidates)


def _empty_values(
    by: ByValue,
    filled: np.ndarray,
    blank: np.ndarray,
    standard: EvidenceThreshold,
    needed: float,
    log_candidates: float,
) -> np.ndarray:
    """The codes at which the column is empty beyond chance."""
    size = filled + blank
    silent = (blank > 0) & (filled <= standard.strays * size)
    asked = np.flatnonzero(~silent & (size > 0))
    if not silent.any() or not len(asked):
        return asked[:0]
    rate = np.full(len(size), (blank[asked].sum() + 1) / (size[asked].sum() + 2))
    if by.ordered:
        after = asked.searchsorted(np.arange(len(size)))
        beside = asked[np.clip([after - 1, after], 0, len(asked) - 1)]
        # Two rows at the overall rate keep a rare neighbour from deciding.
        rate = np.maximum(rate, ((blank[beside] + 2 * rate) / (size[beside] + 2)).min(axis=0))
    evidence = -np.log(rate) * (blank - filled)
    off = np.flatnonzero(silent & (evidence > -np.log(_CHANCE_OF_ONE)))
    beyond_chance = (evidence[off] - log_candidates).sum() > needed
    enough = beyond_chance and blank[off].sum() >= standard.fewest_rows
    return off if enough else off[:0]


def _thresholds(
    by: ByThreshold,
    filled: np.ndarray,
    blank: np.ndarray,
    standard: EvidenceThreshold,
    needed: float,
) -> Pattern | None:
    excess = filled - standard.strays * (filled + blank)
    first = _first_answered(excess, filled)
    last = len(filled) - 1 - _first_answered(excess[::-1], filled[::-1])
    if first > last:
        return None
    inside = slice(first, last + 1)
    low = _beyond(blank[:first][::-1], filled[inside], blank[inside], standard, needed)
    high = _beyond(blank[last + 1 :], filled[inside][::-1], blank[inside][::-1], standard, needed)
    if not low and not high:
        return None
    off = np.zeros(len(by.codes), np.bool_)
    lower = upper = None
    if low:
        off |= (by.codes >= 0) & (by.codes < first)
        lower = first, first - low
    if high:
        off |= by.codes > last
        upper = last, last + high
    return Pattern(by.condition(lower, upper), off)


def _first_answered(excess: np.ndarray, filled: np.ndarray) -> int:
    """The first code with an answer, after those where answers are rare enough to be strays."""
    start = int(np.append(0, excess.cumsum()).argmin())
    return start + int((filled[start:] > 0).argmax())


def _beyond(
    outside: np.ndarray,
    filled: np.ndarray,
    blank: np.ndarray,
    standard: EvidenceThreshold,
    needed: float,
) -> int:
    """How many codes past a threshold it takes to rule out nonresponse; 0 if it is not ruled out.

    `outside` counts the empty cells beyond the threshold, and `filled` and `blank` the cells
    inside it. All counts are by code, starting at the threshold.
    """
    from scipy.special import betaln

    run = outside.sum()
    if run < standard.fewest_rows:
        return 0
    answers = filled.cumsum()
    rows = (filled + blank).cumsum()
    edge = min(int(answers.searchsorted(_EDGE_ANSWERS)), len(rows) - 1)
    if standard.abrupt and answers[edge] / rows[edge] < _ABRUPT * answers[-1] / rows[-1]:
        return 0
    window = max(run, _NEAR_ROWS)
    near, next_in = np.minimum(rows.searchsorted([window, 2 * window]), len(rows) - 1)
    response = answers[near] / rows[near]
    if next_in > near:
        # Where response falls towards the threshold, it would go on falling beyond it.
        further = (answers[next_in] - answers[near]) / (rows[next_in] - rows[near])
        fall = max(further - response, 0) / (rows[next_in] / 2)
        response = np.maximum(response - fall * (rows[near] / 2 + np.arange(run)), 0).mean()
    # The chance of the run, with a beta distribution for the response.
    missed = (1 - response) * rows[near] + 1
    answered = response * rows[near] + 1
    if betaln(missed, answered) - betaln(missed + run, answered) <= needed:
        return 0
    # A heap at the end, such as zero hours, is no evidence on the few rows beside it.
    if outside[:-1].sum() < standard.fewest_rows <= outside[-1]:
        return len(outside)
    by_luck = np.log(_CHANCE_OF_ONE) / np.log(missed / (missed + answered))
    return 1 + int(min(outside.cumsum().searchsorted(by_luck), len(outside) - 1))
