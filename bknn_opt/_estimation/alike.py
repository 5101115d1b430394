"""The recipients of a target that are predicted alike."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bknn_opt._survey.pools import split_by
from bknn_opt._survey.survey import ActiveClass, Survey


class Alike(NamedTuple):
    """They have the same auxiliaries, and if they lack parts of a total, the same parts."""

    columns: tuple[int, ...]  # of distance
    members: np.ndarray  # among the class's recipients
    respondents: np.ndarray  # rows of the class
    values: np.ndarray  # (n, levels) what a donor gives, for each unit of
    factor: np.ndarray  # (n, 1) the recipient's


def alike(survey: Survey, group: ActiveClass, t: int, y: np.ndarray) -> Iterator[Alike]:
    pools = group.problem.pools
    lacks = survey.lacks[group.recipients]
    lacks = lacks if survey.step.parts_of is not None else lacks & (np.arange(lacks.shape[1]) == t)
    for columns in dict.fromkeys(pool.columns for pool in pools):
        j = np.concatenate([pool.recipients for pool in pools if pool.columns == columns])
        j = j[lacks[j, t]]
        for members in (j[some] for some in (split_by(lacks[j]) if len(j) else ())):
            needs = lacks[members[0]]
            values = y[group.rows]
            factor = np.ones((len(group.rows), 1))
            if amounts := survey.amounts:
                values = amounts.rate(t, needs, group.rows)[:, None]
                factor = amounts.factor[group.rows, None]
            respondents = np.flatnonzero(survey.may_donate(group.rows, needs))
            yield Alike(columns, members, respondents, values, factor)
