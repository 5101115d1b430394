"""Guess which columns label groups of rows, and which one gives the time.

A label has many values, each repeated, within which some other column is constant or much alike.
A number such as age has that too, but then neighbouring values are as much alike. A category such
as region has too few values, or says what it is by its name.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bknn_opt._grouping.fixed import comparable_values, fixed_step
from bknn_opt._grouping.labels import read_grouping, repeated_waves
from bknn_opt._table.columns import Columns, as_days, as_levels, as_numbers
from bknn_opt._table.grouping import Groups, first_rows
from bknn_opt.errors import InputError

_SAMPLE = 20_000  # rows, taken as whole groups
_FEWEST_GROUPS = 60  # more than most lists of regions or trades have
_FEWEST_IF_NAMED = 15
_SEVERAL = 0.25  # the least share of rows that have another member
_LARGEST = 0.25  # the most that one group may hold of the rows
_ALIKE = 0.1  # by which members must correlate more than the rows of neighbouring labels
_BEYOND_CHANCE = 5.0  # standard errors
_BEYOND_CHANCE_IF_NAMED = 4.0
_ROWS_OF_A_CODE = 20  # on average; a classification has more for each of its codes than a label
_SKEWED = 1.0  # the skewness from which distinct numbers are taken for amounts
_MOST_WITNESSES = 60  # columns that are searched for likeness
_FULL = 0.7  # the share of the pairs of group and time that occur in a plain panel

_ID_WORDS = "id|nr|no|num|number|code|key|serial"
_GROUP_WORDS = (
    "person|pers|pid|subject|patient|respondent|participant|individual|household|hh|hid|family|"
    "dwelling|school|class|classroom|firm|company|plant|farm|clinic|hospital|site|village|cluster|"
    "psu|group|unit|team"
)
_CATEGORY_WORDS = (
    "region|state|province|county|country|industry|sector|occupation|occ|nace|naics|isco|sic|"
    "age|birth|born|stratum|strata|type|category|size|count|income|weight|score"
)
_TIME_WORDS = "t|time|year|yr|wave|period|date|day|week|month|quarter|visit|round|occasion|session"


def guess_groups(table: Columns, given: Groups, names: Sequence[Hashable]) -> Groups:
    """What is `given`, with guesses for what it leaves open. `names` may be searched."""
    names = [name for name in names if name not in given.columns]
    if not given.labels:
        labels = _labels(table, names)
        given = replace(given, labels=labels, guessed=labels)
    if given.labels and given.time is None:
        time = _time(table, given, [name for name in names if name not in given.labels])
        if time is not None:
            given = replace(given, time=time, guessed=(*given.guessed, time))
    return given


def _words_of(name: Hashable) -> list[str]:
    return [each.lower() for each in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))]


def _says(name: Hashable, words: str) -> bool:
    return any(re.fullmatch(words, each) for each in _words_of(name))


def _names_a_label(name: Hashable) -> bool:
    """As school, SchoolNo, schoolid and zone_id do, but not school_size or num_pupils."""
    words = _words_of(name)
    alone = re.fullmatch(f"({_GROUP_WORDS})({_ID_WORDS})?|nr|idcode", "".join(words))
    return bool(alone) or "id" in words[-1:] + words[:1]


@dataclass(frozen=True)
class _Candidate:
    name: Hashable
    codes: np.ndarray  # (N,) -1 out of scope; for numbers, in their order
    is_number: bool
    named: bool  # as a label would be

    @property
    def groups(self) -> int:
        return int(self.codes.max()) + 1


def _labels(table: Columns, names: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """The finest label, and those that its groups are nested in."""
    candidates = [each for name in names if (each := _candidate(table, name))]
    if not candidates:
        return ()
    # Of two columns that cut the rows nearly alike, the one with the name of a label comes first.
    candidates.sort(key=lambda each: -each.groups * (1.1 if each.named else 1))
    rows = np.flatnonzero(table.scope)
    found: list[_Candidate] = []
    for each in candidates:
        if found:
            inner = found[-1]
            first = first_rows(inner.codes, np.flatnonzero(table.scope))
            if (each.codes != each.codes[first])[table.scope].any():
                continue
            rows = np.flatnonzero(table.scope & (first == np.arange(len(first))))
        witnesses = [name for name in names if name not in (each.name, *(f.name for f in found))]
        if _has_members(each, rows) and _is_alike(table, each, rows, witnesses):
            found.append(each)
    return tuple(each.name for each in reversed(found))


def _candidate(table: Columns, name: Hashable) -> _Candidate | None:
    series = table.get(name, "a column")
    named = _names_a_label(name)
    if not named and _says(name, f"{_CATEGORY_WORDS}|{_TIME_WORDS}"):
        return None
    if (table.missing(name) & table.scope).any() or as_days(series.iloc[:100]) is not None:
        return None
    numbers = as_numbers(series)
    if numbers is not None:
        inside = numbers[table.scope]
        if not np.isfinite(inside).all() or (inside != inside.round()).any():
            return None
        if not named and _measures_something(inside):
            return None
    codes = np.full(len(series), -1)
    try:
        codes[table.scope] = pd.factorize(series[table.scope], sort=numbers is not None)[0]
    except TypeError:
        return None
    return _Candidate(name, codes, numbers is not None, named)


def _measures_something(numbers: np.ndarray) -> bool:
    """Labels are in order, or spread evenly. An amount is neither."""
    if (np.diff(numbers) >= 0).all():
        return False
    distinct = np.unique(numbers[:: 1 + len(numbers) // _SAMPLE]).clip(-1e30, 1e30)
    centred = distinct - distinct.mean()
    return bool(abs((centred**3).mean()) > _SKEWED * centred.std() ** 3)


def _has_members(candidate: _Candidate, rows: np.ndarray) -> bool:
    sizes = np.bincount(candidate.codes[rows])
    several = sizes[sizes > 1]
    return bool(
        len(several) >= (_FEWEST_IF_NAMED if candidate.named else _FEWEST_GROUPS)
        and several.sum() >= _SEVERAL * len(rows)
        and sizes.max() <= _LARGEST * len(rows)
    )


def _is_alike(
    table: Columns, candidate: _Candidate, rows: np.ndarray, witnesses: Sequence[Hashable]
) -> bool:
    """Whether some column is more alike among members than among neighbouring labels."""
    if len(rows) > _SAMPLE:  # runs of ten labels, so that they keep their neighbours
        every = min(len(rows) // _SAMPLE, max(candidate.groups // 1000, 1))
        rows = rows[candidate.codes[rows] // 10 % every == 0]
    codes = pd.factorize(candidate.codes[rows], sort=True)[0]
    sample = Columns(table.data.iloc[rows], None)
    is_plain_text = not candidate.named and not candidate.is_number
    for name in witnesses[:_MOST_WITNESSES]:
        for values, is_level in _scores(sample, name):
            # The codes of a classification have coarser ones above them, which proves nothing.
            if is_level and is_plain_text and _is_coarser_code(values, codes):
                continue
            if _members_correlate(values, codes, candidate):
                return True
    return False


def _scores(table: Columns, name: Hashable) -> Iterator[tuple[np.ndarray, bool]]:
    """A column as ranks, or as the indicators of its commonest levels; and which of the two."""
    series = table.get(name, "a column")
    numbers = as_numbers(series)
    numbers = as_days(series) if numbers is None else numbers
    if numbers is not None:
        yield pd.Series(numbers).rank().to_numpy(), False
        return
    try:
        codes = as_levels(series, table.scope)[0]
    except InputError:
        return
    counts = np.bincount(codes[codes >= 0])
    for level in np.argsort(-counts, kind="stable")[: 2 if len(counts) > 2 else 1]:
        yield np.where(codes < 0, np.nan, codes == level), True


def _members_correlate(values: np.ndarray, codes: np.ndarray, candidate: _Candidate) -> bool:
    """By the mean product of each group's pairs of standardised values."""
    known = ~np.isnan(values)
    if known.sum() < 2 or not (spread := values[known].std()):
        return False
    z = (values[known] - values[known].mean()) / spread
    sizes, sums, squares = (np.bincount(codes[known], each) for each in (None, z, z**2))
    several = sizes > 1
    if several.sum() < _FEWEST_IF_NAMED:
        return False
    sizes, sums, squares = (each[several] for each in (sizes, sums, squares))
    products = (sums**2 - squares) / (sizes * (sizes - 1))
    # By chance, the mean product of p pairs has the variance 1/p. Large groups count a little more.
    weights = np.sqrt(sizes)
    variances = 2 / (sizes * (sizes - 1))
    if candidate.is_number and not candidate.named:
        means = sums / sizes
        beside = (np.append(means[1], means[:-1]) + np.append(means[1:], means[-2])) / 2
        if products @ weights < 2 * (means * beside) @ weights:
            return False
        products = products - means * beside
    total = products @ weights
    error = np.sqrt(variances @ weights**2) * max((z**4).mean() / 3, 1) ** 0.5
    errors = _BEYOND_CHANCE_IF_NAMED if candidate.named else _BEYOND_CHANCE
    return bool(total > max(_ALIKE * weights.sum(), errors * error))


def _is_coarser_code(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether each label has many rows and one value, as an occupation has its major group."""
    rows = np.flatnonzero(~np.isnan(values))
    same = values[rows] == values[first_rows(codes, rows)[rows]]
    return bool(same.all()) and len(rows) > _ROWS_OF_A_CODE * codes.max()


def _time(table: Columns, groups: Groups, names: Sequence[Hashable]) -> Hashable | None:
    """A column that no group repeats, and that is named as a time or behaves like one."""
    codes = read_grouping(table, groups).levels[-1]
    sizes = np.bincount(codes[table.scope])
    if sizes.max() < 2:
        return None
    rows = np.flatnonzero(table.scope & (codes % (1 + table.scope.sum() // _SAMPLE) == 0))
    sample = Columns(table.data.iloc[rows], None)
    found: list[tuple[bool, int, int, Hashable]] = []
    for name in names:
        series = sample.get(name, "a column")
        named = _says(name, _TIME_WORDS) and not _says(name, "birth|born")
        is_date = series.dtype.kind == "M" or isinstance(series.dtype, pd.PeriodDtype)
        if (table.missing(name) & table.scope).any():
            continue
        if not named and not is_date and as_numbers(series) is None:
            continue
        try:
            grouping = read_grouping(sample, replace(groups, time=name))
        except InputError:
            continue
        if repeated_waves(grouping).any():
            continue
        waves = len(grouping.waves)
        members = np.bincount(grouping.levels[-1])
        # Two values in each group could as well be a couple's sexes.
        full = 2 < waves <= len(members) and len(rows) >= _FULL * waves * len(members)
        has_step = waves < len(rows) / 10 and any(
            fixed_step(comparable_values(sample, other), grouping)
            for other in names[:_MOST_WITNESSES]
            if other != name and as_numbers(sample.get(other, "a column")) is not None
        )
        shared_dates = is_date and waves < len(rows) / 10
        if named or full or shared_dates or has_step:
            found.append((not named, waves, len(found), name))
    for *_, name in sorted(found):
        try:
            if not repeated_waves(read_grouping(table, replace(groups, time=name))).any():
                return name
        except InputError:
            continue
    return None
