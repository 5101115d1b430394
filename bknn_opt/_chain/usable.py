"""Which columns of a questionnaire can predict, and which can be filled."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np

from bknn_opt._table.columns import MAX_LEVELS, Columns, as_days, as_numbers
from bknn_opt.errors import InputError

_ID = re.compile(r"(?i:(^|[^a-z])id(ent|entifier)?|uuid|seqn)$|[a-z]I[Dd]$")
_FEW_ROWS = 50  # up to this, values may all differ by chance
_FEWEST_RESPONDENTS = 3


def unusable(columns: Columns, name: Hashable) -> str | None:
    """Why a column can be neither a predictor nor a target; None if it can."""
    series = columns.get(name, "a column")[columns.scope]
    try:
        values = series.dropna()
        n = len(values)
        distinct = values.nunique()
    except TypeError:
        return "holds lists or the like"
    if distinct <= 1:
        return "has only one value, so a missing value may mean something else" if n else "is empty"
    numbers = as_numbers(values)
    if numbers is not None:
        whole = distinct > n / 20 and bool((numbers == np.floor(numbers)).all())
        serial = n == distinct == len(series) > _FEW_ROWS and bool((np.diff(numbers) == 1).all())
        # A name that only ends in ID needs more evidence: NEWID is an identifier, but PAID is not.
        ends_in_id = str(name).endswith("ID") and n == len(series) and numbers.min() > 0
        named = _ID.search(str(name)) or ends_in_id
        if whole and (serial or (named and distinct > min(n - 1, _FEW_ROWS))):
            return "looks like an identifier"
    elif as_days(values) is None and (distinct > MAX_LEVELS or (n > 10 and distinct > 0.8 * n)):
        return "is free text or an identifier"
    if n < _FEWEST_RESPONDENTS:
        return f"has fewer than {_FEWEST_RESPONDENTS} values"
    try:
        columns.variable(name, "the table")
    except InputError as error:
        return f"cannot be used: {error}"
    return None
