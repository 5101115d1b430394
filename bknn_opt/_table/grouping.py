"""Which rows belong together, such as a person's waves or a school's pupils, and in what order."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd


class Fixed(NamedTuple):
    """A column that is constant within groups, or that moves with time by a fixed step."""

    column: Hashable
    within: tuple[Hashable, ...]  # the first few labels, and perhaps the time
    step: float = 0.0  # for each unit of time


@dataclass(frozen=True)
class Groups:
    """The columns that say how rows belong together. A job file stores this."""

    labels: tuple[Hashable, ...] = ()  # nested, the outermost first
    time: Hashable | None = None
    guessed: tuple[Hashable, ...] = ()  # those of the labels and the time that nobody declared
    fixed: tuple[Fixed, ...] | None = None  # None until the table has been searched for them
    refused: bool = False  # the user has said that there are none

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.labels if self.time is None else (*self.labels, self.time)

    def without_time(self) -> Groups:
        fixed = self.fixed and tuple(
            each for each in self.fixed if not each.step and self.time not in each.within
        )
        guessed = tuple(name for name in self.guessed if name != self.time)
        return Groups(self.labels, None, guessed, fixed)

    def renamed(self, name_of: Callable[[Hashable], Hashable]) -> Groups:
        fixed = self.fixed and tuple(
            Fixed(name_of(each.column), tuple(map(name_of, each.within)), each.step)
            for each in self.fixed
        )
        time = None if self.time is None else name_of(self.time)
        labels, guessed = (tuple(map(name_of, each)) for each in (self.labels, self.guessed))
        return replace(self, labels=labels, time=time, guessed=guessed, fixed=fixed)

    def fixed_for(self, column: Hashable) -> Fixed | None:
        return next((each for each in self.fixed or () if each.column == column), None)


@dataclass(frozen=True)
class OtherWave:
    """The name of a column as it is in the previous wave, or in the next."""

    column: Hashable
    later: bool = False

    def __str__(self) -> str:
        return f"{'next' if self.later else 'previous'}.{self.column}"


def column_of(name: Hashable) -> Hashable:
    """The table's column behind a name, in whichever wave."""
    return name.column if isinstance(name, OtherWave) else name


@dataclass(frozen=True, eq=False)
class Grouping:
    """`Groups` as arrays (N,). A row that belongs to no group is one by itself.

    An inner level's codes ascend with the outer level's, so one order keeps every group together.
    """

    groups: Groups
    levels: tuple[np.ndarray, ...]  # each row's group, for each of the labels
    time: np.ndarray | None
    alone: np.ndarray  # the rows that belong to no group

    @cached_property
    def order(self) -> np.ndarray:
        """The rows group by group, and within a group by time, or else shuffled."""
        codes = self.levels[-1]
        if self.time is None:  # a file may list the members by their values
            shuffled = np.random.default_rng(0).permutation(len(codes))
            return np.argsort(codes * len(codes) + shuffled)
        key = codes * len(self.waves) + self.waves.searchsorted(self.time)
        return np.argsort(key, kind="stable")

    @cached_property
    def waves(self) -> np.ndarray:
        """The distinct times, ascending."""
        assert self.time is not None
        return np.sort(pd.unique(self.time))

    @cached_property
    def previous(self) -> np.ndarray:
        """The row of the group's latest earlier wave, or -1."""
        earlier, later = self.pairs(np.ones(len(self.order), np.bool_))
        rows = np.full(len(self.order), -1)
        rows[later] = earlier
        return rows

    @cached_property
    def next(self) -> np.ndarray:
        rows = np.full(len(self.order), -1)
        later = np.flatnonzero(self.previous >= 0)
        rows[self.previous[later]] = later
        return rows

    @cached_property
    def last_time(self) -> np.ndarray:
        """The time of the last wave of each row's group."""
        assert self.time is not None
        codes = self.levels[-1]
        return self.time[self.order[np.bincount(codes).cumsum() - 1]][codes]

    def pairs(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each `chosen` row, and the next chosen one of its innermost group."""
        rows = self.order[chosen[self.order]]
        codes = self.levels[-1][rows]
        same = codes[1:] == codes[:-1]
        return rows[:-1][same], rows[1:][same]

    def with_groups(self, groups: Groups) -> Grouping:
        """With more known of the same labels and time. What has been computed is kept."""
        other = copy.copy(self)
        vars(other).update(groups=groups)
        return other

    def outer(self, depth: int, with_time: bool) -> Grouping:
        """Only the first `depth` levels. With time, rows of a group may then share a wave."""
        time = self.groups.time if with_time else None
        groups = replace(self.groups, labels=self.groups.labels[:depth], time=time)
        return Grouping(groups, self.levels[:depth], self.time if with_time else None, self.alone)

    def within_waves(self) -> Grouping | None:
        """In a panel of households, the members of one household in one wave."""
        if self.time is None or len(self.levels) < 2:
            return None
        within = (*self.groups.labels[:-1], self.groups.time)
        return Grouping(Groups((within,)), (self.units(within),), None, self.alone)

    def units(self, within: Sequence[Hashable]) -> np.ndarray:
        """Codes of the rows that share some first labels, and perhaps the time."""
        if within[-1] != self.groups.time:
            return self.levels[len(within) - 1]
        assert self.time is not None
        return nested(self.levels[len(within) - 2], self.waves.searchsorted(self.time))


def nested(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Codes of the pairs, from 0, that ascend with the outer code."""
    key = outer * (inner.max() + 1) + inner
    if (key[1:] >= key[:-1]).all():  # most files are sorted, and this is much quicker
        return np.append(0, (key[1:] != key[:-1]).cumsum())
    return pd.factorize(key, sort=True)[0]


def first_rows(codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each row of the table, the first of `rows` that has its code, or -1."""
    first = np.full(codes.max() + 2, -1)
    found, places = np.unique(codes[rows], return_index=True)
    first[found] = rows[places]
    return first[codes]
