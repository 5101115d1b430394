"""Recognise columns of design weights or replicate weights that the user did not declare."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable

import numpy as np

from bknn_opt._table.columns import Columns, as_numbers

# Words for a weight, and the names that large public surveys give theirs.
_WEIGHT = re.compile(
    r"""
    (samp(le|ling)?|design|survey|final|fin|base|person|pers?|hh|household|pop|ps|[adfp])?
    [\W_]?(weights?|wgts?|wght|wts?|gewicht|poids|peso|pond(eration)?)[\W_]?(final|\d{1,2})?
    | pw | pwgtp | wgtp | finlwt\d* | wt(int|mec)\w+ | wtss\w* | \w*llcpwt | asecwt | wtfinl
    | (pspw|anwe|dwe)i?ght | db090 | rb050 | pb040 | w_fstuwt | wtfa\w* | marsupwt
    """,
    re.IGNORECASE | re.VERBOSE,
)
_BODY_WEIGHT = re.compile(r"(weight|wt|wgt|gewicht|poids|peso)[\W_]?\d*", re.IGNORECASE)
_BODY = re.compile(r"(^|[\W_])(height|ht|hgt|bmi|length|waist|taille|talla)", re.IGNORECASE)
_REPLICATE = re.compile(
    r"(rep(l|lic|licate)?_?(w|wt|wgt|weight)|(wt|wgt|weight)_?rep|^p?wgtp)_?\d+$", re.IGNORECASE
)
_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")
_FEWEST_REPLICATES = 4
_SURELY_REPLICATES = 16  # so many may track a column that is not named like a weight
_LEAST_SPREAD = 0.15
_LARGE_WEIGHT = 20  # from here on, replicates may have been rounded to whole numbers
_SAMPLE = 5000


def named_like_weights(names: Collection[Hashable]) -> list[Hashable]:
    """Beside a height or a body mass index, a plain "weight" means body weight."""
    body = any(_BODY.search(str(name)) for name in names)
    return [
        name
        for name in names
        if _WEIGHT.fullmatch(str(name).strip())
        and not (body and _BODY_WEIGHT.fullmatch(str(name).strip()))
    ]


def likely_weights(table: Columns, names: Collection[Hashable]) -> list[Hashable]:
    """Those of `names` that are named like weights, or that replicate weights track."""
    tracked = replicate_weights(table, None)
    named = named_like_weights(table.data.columns)
    found = [name for name in dict.fromkeys([*tracked.values(), *named]) if name in names]
    return [name for name in found if name not in tracked and _could_weigh(table, name)]


def replicate_weights(table: Columns, weights: Hashable | None) -> dict[Hashable, Hashable | None]:
    """Each replicate weight, and the weight that it tracks, if that is known.

    Replicates are a numbered family of columns whose totals are all about that of a weight, and
    whose mean in each row is about that row's weight.
    """
    names = table.data.columns[~table.data.columns.duplicated(keep=False)]
    found: dict[Hashable, Hashable | None] = {n: None for n in names if _REPLICATE.search(str(n))}
    families: dict[str, list[Hashable]] = {}
    for name in names:
        if name != weights and _LAST_NUMBER.search(str(name)):
            families.setdefault(_LAST_NUMBER.sub("#", str(name)), []).append(name)
    rows = np.flatnonzero(table.scope)
    rows = rows[:: 1 + len(rows) // _SAMPLE]
    named = [name for name in [weights, *named_like_weights(names)] if name in names]
    for stem, family in families.items():
        if len(family) < _FEWEST_REPLICATES:
            continue
        members = _complete_numbers(table, family, rows)
        if len(members) < _FEWEST_REPLICATES:
            continue
        surely_replicates = len(members) >= _SURELY_REPLICATES and "w" in stem.lower()
        candidates = names if surely_replicates else named
        others = [name for name in candidates if name not in family]
        replicates = np.column_stack(list(members.values()))
        for name, weight in _complete_numbers(table, others, rows).items():
            if _tracks(replicates, weight):
                found |= dict.fromkeys(members, name)
                break
    return found


def _complete_numbers(
    table: Columns, names: Iterable[Hashable], rows: np.ndarray
) -> dict[Hashable, np.ndarray]:
    found = {name: as_numbers(table.get(name, "a column").iloc[rows]) for name in names}
    return {n: each for n, each in found.items() if each is not None and np.isfinite(each).all()}


def _could_weigh(table: Columns, name: Hashable) -> bool:
    if (table.data.columns == name).sum() > 1:
        return False
    found = _complete_numbers(table, [name], np.flatnonzero(table.scope))
    return bool(found) and found[name].min() >= 0 and np.ptp(found[name]) > 0


def _tracks(replicates: np.ndarray, weight: np.ndarray) -> bool:
    """Each replicate is the weight times a factor whose mean is 1."""
    positive = weight > 0
    if weight.min() < 0 or positive.sum() < 2:
        return False
    # Replicates of a small weight with decimals have decimals too. Answers on a scale do not.
    if (weight % 1).any() and not (replicates % 1).any() and np.median(weight) < _LARGE_WEIGHT:
        return False
    factors = replicates[positive] / weight[positive, None]
    # How far a row's mean factor would be from 1 if its factors were drawn independently.
    error = np.sqrt(factors.var(axis=1, ddof=1).mean() / factors.shape[1])
    apart = np.sqrt(np.mean((factors.mean(axis=1) - 1) ** 2))
    # Repeated measurements of one thing track it too, but far more closely.
    varies = factors.std() > _LEAST_SPREAD or (factors == 0).any()
    totals = replicates[positive].sum(axis=0) / weight.sum()
    return bool(varies and apart <= 1.3 * error + 0.02 and np.median(np.abs(totals - 1)) < 0.2)
