"""The classes side by side as one problem, whose balance is that of the overall totals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bknn_opt._neighbours import robust_scale
from bknn_opt._problem import Pool, Problem
from bknn_opt._survey.survey import Survey, Whole
from bknn_opt._table.columns import encode


def whole_of(survey: Survey) -> Whole:
    parts, rows = survey.active, np.concatenate([each.rows for each in survey.active])
    scale = overall_scale(survey)
    problem = _joined([each.problem for each in parts], scale)
    kept = problem if parts[0].kept is parts[0].problem else _joined([p.kept for p in parts], scale)
    key, donors = repr([each.key for each in parts]), sum(each.n_donors for each in parts)
    return Whole(("(all)",), key, rows, donors, 0, problem, kept, survey.seed, parts)


def overall_scale(survey: Survey) -> np.ndarray:
    """`Problem.scale` for the totals over all classes."""
    rows, d = np.flatnonzero(survey.scope), survey.balance_weights[survey.recipients]
    scale = robust_scale(encode(survey.kept, rows), np.flatnonzero(survey.lacks[rows].any(axis=1)))[
        0
    ]
    own = np.einsum("j,jt->t", d, survey.lacks[survey.recipients])
    return scale * d.sum() / own[[survey.step.target.index(c.target) for c in survey.balance]]


def _joined(problems: Sequence[Problem], scale: np.ndarray) -> Problem:
    pools, recipients, row, place = [], [], 0, 0
    for each in problems:
        recipients.append(each.recipients + row)
        for pool in each.pools:
            admits = pool.admits and partial(_shifted, pool.admits, row)
            pools.append(
                Pool(pool.recipients + place, pool.donors + row, pool.columns, admits, pool.reach)
            )
        row, place = row + len(each.x), place + len(each.d)
    names = ("x", "raw", "z", "rank", "d", "mask")
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in problems]) for name in names
    }
    scale = np.append(scale, problems[0].scale[len(scale) :])
    return replace(
        problems[0],
        scale=scale,
        recipients=np.concatenate(recipients),
        pools=tuple(pools),
        **arrays,
    )


def _shifted(
    admits: Callable[..., np.ndarray], first: int, own: np.ndarray, donors: np.ndarray
) -> np.ndarray:
    return admits(own - first, donors - first)
