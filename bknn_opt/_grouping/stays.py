"""Which recipients keep the value of a member beside them, where most rows do.

An occupation seldom changes from wave to wave. With many levels, or with codes that pass for
amounts, the nearest donors would often have another one. So each recipient first draws whether it
stays, as often as like respondents do, and then gets a donor with that value or one that moved.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._grouping.members import Members

_STICKY = 0.5  # Cohen's kappa of members side by side
_PRIOR = 10  # respondents; a level's own rate of moving counts as much as that of all from here


class Stays(NamedTuple):
    """Arrays (N,)."""

    wanted: np.ndarray  # the code that a recipient's donor should have, or NaN
    moves: np.ndarray  # 1 if a recipient is to move, or a respondent has; else 0


def is_sticky(members: Members, codes: np.ndarray) -> bool:
    earlier, later = members.grouping.pairs(members.known)
    chance = 1 - ((np.bincount(codes[members.rows]) / len(members.rows)) ** 2).sum()
    return len(later) > 0 and (codes[earlier] != codes[later]).mean() < (1 - _STICKY) * chance


def draw_stays(
    members: Members, codes: np.ndarray, recipients: np.ndarray, rng: np.random.Generator
) -> Stays:
    """`codes` (N,) are the target's values, from 0."""
    own = codes[members.rows]
    theirs = _Beside.of(members, codes, members.rows)
    beside = _Beside.of(members, codes, recipients)
    has_before = theirs.before >= 0
    has_after = theirs.after >= 0
    differs = (own != theirs.before) & (own != theirs.after)

    # A recipient with a member on one side only is compared with all who have one there.
    moving = np.zeros(len(recipients))
    for lacks, level, their_level, away, their_away in (
        (beside.after < 0, beside.before, theirs.before, beside.since, theirs.since),
        (beside.before < 0, beside.after, theirs.after, beside.until, theirs.until),
    ):
        like = their_level >= 0
        rows = lacks & (level >= 0)
        rate = _rates(their_level[like], (own != their_level)[like], level[rows])
        moving[rows] = 1 - (1 - rate) ** (away[rows] / their_away[like].mean())
    both = (beside.before >= 0) & (beside.after >= 0)
    for agree in (True, False):
        like = has_before & has_after & ((theirs.before == theirs.after) == agree)
        rows = both & ((beside.before == beside.after) == agree)
        moving[rows] = _rates(theirs.before[like], differs[like], beside.before[rows])

    # Of two members that differ, the nearer in time is the likelier.
    backwards = beside.before >= 0
    nearness = beside.until[both] / (beside.since[both] + beside.until[both])
    backwards[both] = rng.random(both.sum()) < nearness
    level = np.where(backwards, beside.before, beside.after)
    moves = rng.random(len(recipients)) < moving
    stays = Stays(np.full(len(codes), np.nan), np.zeros(len(codes)))
    stays.wanted[recipients] = np.where(moves | (level < 0), np.nan, level)
    stays.moves[recipients] = moves
    stays.moves[members.rows] = np.where(has_before, own != theirs.before, has_after & differs)
    return stays


class _Beside(NamedTuple):
    """The codes of the known members before and after some rows, or -1, and how far they are."""

    before: np.ndarray
    after: np.ndarray
    since: np.ndarray
    until: np.ndarray

    @classmethod
    def of(cls, members: Members, codes: np.ndarray, rows: np.ndarray) -> _Beside:
        before, after = members.beside(rows)
        time = members.grouping.time
        since = until = np.ones(len(rows))
        if time is not None:
            since = time[rows] - time[before]
            until = time[after] - time[rows]
        padded = np.append(codes, -1)
        return cls(padded[before], padded[after], since, until)


def _rates(levels: np.ndarray, moved: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """How often respondents at each `wanted` level moved, shrunk towards the rate of all."""
    size = wanted.max(initial=0) + 1
    overall = moved.sum() / max(len(moved), 1)
    moves = np.bincount(levels, moved, size)[wanted]
    return (moves + _PRIOR * overall) / (np.bincount(levels, minlength=size)[wanted] + _PRIOR)
