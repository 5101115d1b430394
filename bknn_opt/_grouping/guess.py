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

from bknn_opt._grouping.fixed import comparable_values, find_fixed, fixed_step, is_constant
from bknn_opt._grouping.labels import STRAYS, read_grouping
from bknn_opt._rules.syntax import quoted
from bknn_opt._table.columns import MAX_LEVELS, Columns, as_days, as_levels, as_numbers
from bknn_opt._table.grouping import Grouping, Groups, first_rows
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
_FEWEST_CHANGES = 30  # all in one direction
_MOST_MEMBERS = 50  # values of a column that numbers the members of each group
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


def guess_groups(
    table: Columns, given: Groups, names: Sequence[Hashable], classes: Sequence[Hashable] = ()
) -> Groups:
    """What is `given`, with guesses for what it leaves open. `names` may be searched.

    One of the imputation `classes` is no label, but it may well be the time.
    """
    names = [name for name in names if name not in given.columns]
    if not given.labels:
        labels = _labels(table, [name for name in names if name not in classes])
        given = replace(given, labels=labels, guessed=labels)
    if not given.labels:
        return given
    names = [name for name in names if name not in given.labels]
    if given.time is None and (time := _time(table, given, names)) is not None:
        return replace(given, time=time, guessed=(*given.guessed, time))
    if given.guessed:
        return _with_members(table, given, names) or given
    return given


def guess_trends(table: Columns, names: Sequence[Hashable]) -> Iterator[str]:
    """Rules for the numbers that often rise from wave to wave and never fall, or the reverse."""
    if table.grouping is None or table.grouping.time is None:
        return
    for name in (name for name in names if not table.groups.fixed_for(name)):
        numbers = as_numbers(table.get(name, "a column"))
        if numbers is None:
            continue
        earlier, later = table.grouping.pairs(~np.isnan(numbers) & table.scope)
        rises = (numbers[later] > numbers[earlier]).sum()
        falls = (numbers[later] < numbers[earlier]).sum()
        if not min(rises, falls) and max(rises, falls) >= _FEWEST_CHANGES:
            yield f"{quoted(name)} {'>=' if rises else '<='} previous.{quoted(name)}"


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
    codes: np.ndarray  # (N,) -1 if missing or out of scope; for numbers, in their order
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
    found: list[_Candidate] = []
    for each in candidates:
        rows = np.flatnonzero(each.codes >= 0)
        if found:
            inner = found[-1].codes
            rows = rows[inner[rows] >= 0]
            first = first_rows(inner, rows)[rows]
            if (each.codes[rows] != each.codes[first]).any():
                continue
            rows = rows[first == rows]
        witnesses = [name for name in names if name not in (each.name, *(f.name for f in found))]
        if _has_members(each, rows) and _is_alike(table, each, rows, witnesses):
            found.append(each)
    return tuple(each.name for each in reversed(found))


def _candidate(table: Columns, name: Hashable) -> _Candidate | None:
    series = table.get(name, "a column")
    named = _names_a_label(name)
    if not named and _says(name, f"{_CATEGORY_WORDS}|{_TIME_WORDS}"):
        return None
    # A sample rules most columns out, and spares a large table the rest.
    sample = np.flatnonzero(table.scope)[:: 1 + len(series) // _SAMPLE]
    some = comparable_values(Columns(series.iloc[sample].to_frame(0), None), 0)
    some = some[np.isfinite(some)]
    if len(np.unique(some)) < _FEWEST_IF_NAMED or (some != some.round()).any():
        return None
    missing = table.missing(name) & table.scope
    # A label is never filled, so only one that is named as such may have missing values.
    strays = STRAYS * table.scope.sum() if named else 0
    if missing.sum() > strays or as_days(series.iloc[:100]) is not None:
        return None
    rows = table.scope & ~missing
    numbers = as_numbers(series)
    if numbers is not None:
        inside = numbers[rows]
        if not np.isfinite(inside).all() or (inside != inside.round()).any():
            return None
        if not named and _measures_something(inside):
            return None
    codes = np.full(len(series), -1)
    try:
        codes[rows] = pd.factorize(series[rows], sort=numbers is not None)[0]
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
    # Few texts with many rows each are more often a classification. As a predictor it serves as
    # well, so only an amount that is constant within it, as a school's size is, makes it a label.
    may_classify = not (candidate.named or candidate.is_number) and candidate.groups <= MAX_LEVELS
    may_classify = may_classify and len(rows) > _ROWS_OF_A_CODE * codes.max()
    for name in witnesses[:_MOST_WITNESSES]:
        for values, is_level in _scores(sample, name):
            known = ~np.isnan(values)
            if may_classify and (is_level or not is_constant(values[known], codes[known])):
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


def _some_groups(table: Columns, groups: Groups) -> Columns:
    """A sample of whole groups, as a table."""
    codes = read_grouping(table, replace(groups, time=None)).levels[-1]
    rows = np.flatnonzero(table.scope & (codes % (1 + table.scope.sum() // _SAMPLE) == 0))
    return Columns(table.data.iloc[rows], None)


def _with_waves(table: Columns, groups: Groups, time: Hashable) -> Grouping | None:
    """None unless nearly every row has a time that no other row of its group has."""
    try:
        guessed = replace(groups, time=time, guessed=(*groups.labels, time))
        grouping = read_grouping(table, guessed)
    except InputError:
        return None
    has_waves = grouping.time is not None and (grouping.previous >= 0).any()
    return grouping if has_waves else None


def _is_named_as_time(name: Hashable) -> bool:
    return _says(name, _TIME_WORDS) and not _says(name, "birth|born")


def _time(table: Columns, groups: Groups, names: Sequence[Hashable]) -> Hashable | None:
    """A column that no group repeats, and that is named as a time or behaves like one."""
    sample = _some_groups(table, groups)
    n = len(sample.data)
    numbers = [name for name in names if as_numbers(sample.get(name, "a column")) is not None]
    found: list[tuple[bool, int, int, Hashable]] = []
    for name in names:
        series = sample.get(name, "a column")
        named = _is_named_as_time(name)
        is_date = series.dtype.kind == "M" or isinstance(series.dtype, pd.PeriodDtype)
        if not (named or is_date or name in numbers):
            continue
        if (grouping := _with_waves(sample, groups, name)) is None:
            continue
        waves = len(grouping.waves)
        members = grouping.levels[-1].max() + 1
        # Two values in each group could as well be a couple's sexes.
        full = 2 < waves <= members and n >= _FULL * waves * members
        others = (comparable_values(sample, e) for e in numbers[:_MOST_WITNESSES] if e != name)
        has_step = (fixed_step(values, grouping) for values in others)
        if named or full or (waves < n / 10 and (is_date or any(has_step))):
            found.append((not named, waves, len(found), name))
    return min(found)[-1] if found else None


def _with_members(table: Columns, groups: Groups, names: Sequence[Hashable]) -> Groups | None:
    """With an inner label that starts anew in each group, as a person's number in a household.

    It must tell apart the rows of each wave, and some column must be fixed within it alone.
    """
    times = [groups.time] if groups.time is not None else list(filter(_is_named_as_time, names))
    if not times:
        return None
    sample = _some_groups(table, groups)
    if groups.time is not None and _with_waves(sample, groups, groups.time):
        return None
    names = names[:_MOST_WITNESSES]
    for name in names:
        values = comparable_values(sample, name)
        if name in times or np.isnan(values).any() or len(np.unique(values)) > _MOST_MEMBERS:
            continue
        labels = (*groups.labels, name)
        for time in times:
            grouping = _with_waves(sample, replace(groups, labels=labels), time)
            others = [each for each in names if each not in (name, time)]
            if grouping and any(e.within == labels for e in find_fixed(sample, grouping, others)):
                guessed = labels if groups.time is not None else (*labels, time)
                return Groups(labels, time, guessed)
    return None
