"""One imputed column as a reviewer reads it: against its best predictor, with its extremes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._engine.records import Run, Runs
from bknn_opt._table.columns import as_days, as_levels, as_numbers
from bknn_opt._table.ledger import Entry
from bknn_opt.errors import InputError

_SAMPLE = 2000  # respondents by whom the best predictor is chosen
_MOST_CANDIDATES = 200
_MOST_LEVELS = 60  # a column with more is taken for free text
_PER_BAND = 25  # respondents, at least, in a band of the predictor
_MOST_BANDS = 40
_FEWEST_ALIKE = 5  # respondents; a smaller band is compared with them all
_UNUSUAL = 3  # records that are listed as such
_FAR = 1.2  # widths of the middle 80% from the median: three standard deviations, if normal
_RARE = 0.02


class Coded(NamedTuple):
    """A column as numbers: its own, days, or the codes of its levels. NaN is missing."""

    name: Hashable
    values: np.ndarray
    levels: list[Any] | None = None
    dates: bool = False

    def bands(self, rows: np.ndarray, most: int) -> np.ndarray:
        """A number for each level, or for each of `most` bands that share the `rows` evenly."""
        missing = np.isnan(self.values)
        known = self.values[rows][~missing[rows]]
        if self.levels is not None or not len(known):
            return np.where(missing, -1, self.values).astype(np.int64)
        edges = np.unique(known)
        if len(edges) > most:
            edges = np.unique(np.quantile(known, np.arange(1, most + 1) / most, method="lower"))
        return np.where(missing, -1, edges[:-1].searchsorted(self.values))


class Extreme(NamedTuple):
    why: str  # "highest", "lowest" or "unusual"
    recipient: int  # places in the table
    donor: int
    usual: tuple[int, ...]  # respondents whose values span what is usual for such a record


def coded(series: pd.Series) -> Coded | None:
    """None for free text, and for cells that hold lists."""
    if (values := as_numbers(series)) is not None:
        return Coded(series.name, np.where(np.isfinite(values), values, np.nan))
    if (values := as_days(series)) is not None:
        return Coded(series.name, values, dates=series.dtype.kind != "m")
    try:
        codes, levels = as_levels(series, np.ones(len(series), np.bool_))
    except InputError:
        return None
    if len(levels) > _MOST_LEVELS:
        return None
    return Coded(series.name, np.where(codes < 0, np.nan, codes), levels)


@dataclass(frozen=True)
class Review:
    runs: Runs
    t: int  # the number of a target that has recipients
    completed: pd.DataFrame
    given: pd.DataFrame  # the table before anything was filled

    @property
    def run(self) -> Run:
        return self.runs.first

    @property
    def entry(self) -> Entry:
        return self.runs.given[self.t]

    def drew(self, run: Run) -> bool:
        return any(run is each for each in self.runs.rounds)

    @cached_property
    def respondents(self) -> np.ndarray:
        return np.flatnonzero(self.run.survey.roles.responds[:, self.t])

    @cached_property
    def target(self) -> Coded | None:
        return coded(column_of(self.completed, self.entry.column))

    @cached_property
    def predictor(self) -> Coded | None:
        """The column of the step that tells most about the target among the respondents."""
        survey = self.run.survey
        names = [*survey.matching.predictors, *survey.step.classes, survey.values.source]
        names = [name for name in dict.fromkeys(names) if name not in (None, self.entry.column)]
        columns = set(self.completed.columns)  # what a group suggests is none of them
        names = [name for name in names if name in columns]
        if self.target is None or not names:
            return None
        sample = self.respondents[:: 1 + len(self.respondents) // _SAMPLE]
        target = self.target._replace(values=self.target.values[sample])
        scores = {}
        for name in names[:_MOST_CANDIDATES]:
            column = column_of(self.completed, name)
            if candidate := coded(column.iloc[sample]):
                # One that recipients lack explains nothing, and one that was imputed explains less.
                known = column.iloc[self.entry.rows].notna().mean()
                observed = column_of(self.given, name).iloc[self.entry.rows].notna().mean()
                if known:
                    scores[name] = _information(candidate, target) * (known + 2 * observed)
        best = max(scores, key=scores.__getitem__, default=None)
        return None if best is None else coded(column_of(self.completed, best))

    @cached_property
    def extremes(self) -> list[Extreme]:
        """The values that are most unusual for their predictor, then the highest and the lowest."""
        if self.target is None:
            return []
        rows = self.entry.rows
        oddness = np.zeros(len(rows))
        usual: list[tuple[int, ...]] = [()] * len(rows)
        for members, alike in self._with_like_respondents():
            compare = _against_levels if self.target.levels is not None else _against_amounts
            oddness[members], span = compare(self.target.values, rows[members], alike)
            for member in members:
                usual[member] = span
        oddest = np.argsort(-oddness, kind="stable")[:_UNUSUAL]
        chosen = dict.fromkeys(oddest[oddness[oddest] > 1].tolist(), "unusual")
        if self.target.levels is None:
            values = self.target.values[rows]
            chosen.setdefault(int(values.argmax()), "highest")
            chosen.setdefault(int(values.argmin()), "lowest")
        donors = self.entry.donors
        return [Extreme(why, rows[j], donors[j], usual[j]) for j, why in chosen.items()]

    def _with_like_respondents(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each band of the predictor: places among the recipients, and its respondents."""
        respondents = self.respondents
        bands = np.zeros(len(self.completed), np.int64)
        if self.predictor is not None:
            most = int(np.clip(len(respondents) // _PER_BAND, 1, _MOST_BANDS))
            bands = self.predictor.bands(respondents, most)
        own = bands[self.entry.rows]
        theirs = bands[respondents]
        for band in np.unique(own):
            alike = respondents[theirs == band]
            yield np.flatnonzero(own == band), alike if len(alike) >= _FEWEST_ALIKE else respondents


def column_of(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """By its exact name, even if that is a tuple or stands twice."""
    return data.iloc[:, [each == name for each in data.columns].index(True)]


def _against_amounts(
    values: np.ndarray, rows: np.ndarray, alike: np.ndarray
) -> tuple[np.ndarray, tuple[int, ...]]:
    """How odd each row is, with 1 at the limit, and the respondents at the 10% and 90% points."""
    in_order = alike[np.argsort(values[alike], kind="stable")]
    low, middle, high = in_order[np.rint(np.array([0.1, 0.5, 0.9]) * (len(alike) - 1)).astype(int)]
    width = values[high] - values[low] or np.ptp(values[alike])
    distance = np.abs(values[rows] - values[middle])
    oddness = distance / (_FAR * width) if width else np.where(distance > 0, np.inf, 0.0)
    return oddness, (low, high)


def _against_levels(
    codes: np.ndarray, rows: np.ndarray, alike: np.ndarray
) -> tuple[np.ndarray, tuple[int, ...]]:
    """How odd each row is, with 1 at the limit, and a respondent of the commonest level."""
    counts = np.bincount(codes[alike].astype(int), minlength=_MOST_LEVELS)
    # Half a respondent more, so that a level which a small band lacks is not rare for that alone.
    shares = (counts[codes[rows].astype(int)] + 0.5) / len(alike)
    return _RARE / shares, (alike[np.argmax(codes[alike] == counts.argmax())],)


def _information(one: Coded, other: Coded) -> float:
    """The mutual information of their bands, less what chance gives, where both are known."""
    everyone = np.arange(len(one.values))
    most = int(np.clip(np.sqrt(len(everyone) / 5), 2, 12))
    first = one.bands(everyone, most)
    second = other.bands(everyone, most)
    both = (first >= 0) & (second >= 0)
    if not both.any():
        return 0.0
    counts = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(counts, (first[both], second[both]), 1)
    by_chance = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / both.sum()
    seen = counts > 0
    df = (seen.any(axis=1).sum() - 1) * (seen.any(axis=0).sum() - 1)
    gain = (counts[seen] * np.log(counts[seen] / by_chance[seen])).sum() - df / 2
    return max(float(gain) / len(everyone), 0.0)


def reviews_of(draws: Sequence[Runs], completed: pd.DataFrame, given: pd.DataFrame) -> list[Review]:
    """One for each step and target that has recipients, in the order of the table's columns."""
    found = [
        Review(runs, t, completed, given)
        for runs in draws
        for t, entry in enumerate(runs.given)
        if len(entry.rows)
    ]
    places = {name: place for place, name in enumerate(completed.columns)}
    return sorted(found, key=lambda each: places[each.entry.column])
