"""Respondents as they would look if they were recipients of a column in an equation.

Take total == a + b, and a recipient of a. If it had both the total and b, its a would be deduced,
so it lacks one of them too. That cell will be filled to suit the a that is drawn now, and must not
predict it. Respondents do have both, and so would be predicted without error. To put them on the
same footing, each respondent hides the same cells as a random recipient.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from bknn_opt._compute.random import substream
from bknn_opt._relations.coverage import Cells
from bknn_opt._relations.system import System, key_of

_FEWEST_TO_PREDICT = 30  # respondents that must keep a predictor which most recipients lack
_FEWEST_DONORS = 5


def hidden_cells(
    system: System, targets: Sequence[Hashable], lacks: np.ndarray, seed: int
) -> Cells:
    """The unknown cells that equations link to the recipients' targets, and their like."""
    recipients = np.flatnonzero(lacks.any(axis=1))
    if not len(recipients) or not system.equations:
        return {}
    own = system.at(recipients)
    unknown = {key: np.isnan(values) for key, values in own.values.items()}
    linked = {key: cells & (key[0] in targets) for key, cells in unknown.items()}
    for _ in own.equations:
        for r, equation in own.equations:
            rows = own.applies(r) & np.any([linked[key] for key in equation.amounts], axis=0)
            linked |= {key: linked[key] | (rows & unknown[key]) for key in equation.amounts}
    like = np.random.default_rng(substream(seed, "hidden")).integers(0, len(recipients), len(lacks))
    like[recipients] = np.arange(len(recipients))
    return {
        name: cells[like]
        for (name, _), cells in linked.items()
        if cells.any() and name not in targets
    }


def mostly_hidden(hidden: Cells, responds: np.ndarray) -> set[Hashable]:
    """The predictors that too few respondents keep to fit a slope."""
    fewest = min(_FEWEST_TO_PREDICT, responds.sum() / 2)
    return {name for name, cells in hidden.items() if (responds & ~cells).sum() < fewest}


def settled_respondents(
    system: System, target: Hashable, hidden: Cells, responds: np.ndarray
) -> np.ndarray:
    """(N,) the respondents whose value would have been deduced, and so is unlike any that is drawn.

    Where one indicator of a set is 1, for example, the others' zeros say nothing of a row in which
    it is 0.
    """
    settled = np.zeros(len(responds), np.bool_)
    key = key_of(target)
    rows = np.flatnonzero(responds)
    as_recipients = system.hiding({**hidden, target: responds}).at(rows)
    ranges = np.array([len(each.keys) == 1 for each in system.relations])
    # One equation at a time finds nearly all of them, at a fraction of the cost.
    for r, equation in system.equations:
        if ranges.any() and equation.linear and key in equation.amounts:
            kept = ranges | (np.arange(len(ranges)) == r)
            low, high = as_recipients.only(kept).limits(key)
            settled[rows] |= low == high
    enough = (responds & ~settled).sum() >= _FEWEST_DONORS
    return settled & enough
