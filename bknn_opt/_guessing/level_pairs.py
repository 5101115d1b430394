"""Pairs of levels that never occur together, and codes that are nested in groups."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, partial
from itertools import takewhile

import numpy as np
from scipy.special import ndtri

from bknn_opt._guessing.observed import FALSE_GUESS, LONGEST_RULE, Amount, Factor, correlations
from bknn_opt._guessing.structural_zeros import impossible, is_nested
from bknn_opt._wording import label_text

_SAMPLE = 2000
_WIDE = 300  # columns, from which a smaller sample must do
_MOST_PAIRS = 500  # whose tables are counted in full
_SCREENED_LEVELS = 2000  # of all columns together
_LARGEST_CLUSTER = 8  # beyond that, the file is more likely sorted
_RELATED = (0.5, 0.98)  # the least and the most correlation that is assumed of two columns


def guess_level_pairs(
    factors: Sequence[Factor], amounts: Sequence[Amount], tied: Collection[tuple[str, str]]
) -> list[str]:
    """`tied` are the pairs of names whose relation is known already."""
    if len(factors) < 2:
        return []
    needed = np.log(len(factors) * (len(factors) - 1) / 2 / FALSE_GUESS) + 2
    background = _Background(factors, amounts)
    rules: dict[frozenset[str], list[str]] = {}
    for one, other in _screened(factors):
        names = frozenset((one.name, other.name))
        if len(names) == 1 or (one.name, other.name) in tied or names in rules:
            continue
        a, b = sorted((one, other), key=lambda each: (len(each.levels), each.kind == "zero"))
        if conjuncts := _conjuncts(a, b, needed, background):
            rules[names] = conjuncts
    return [rule for conjuncts in rules.values() for rule in _joined(conjuncts)]


class _Background:
    """How closely the table's columns are related in general."""

    def __init__(self, factors: Sequence[Factor], amounts: Sequence[Amount]) -> None:
        rows = slice(_SAMPLE if len(factors) + len(amounts) < _WIDE else _SAMPLE // 4)
        self._columns = {
            each.name: np.where(each.codes[rows] < 0, np.nan, each.codes[rows]) for each in factors
        }
        self._columns |= {each.name: each.values[rows] for each in amounts}
        self._places = {name: place for place, name in enumerate(self._columns)}

    @cached_property
    def _latent(self) -> np.ndarray:
        """Roughly, the correlations of the normals of which the columns would be slices."""
        scores = np.array([_normal_scores(each) for each in self._columns.values()]).T
        spread = np.sqrt(np.nansum(scores**2, axis=0) / np.sum(~np.isnan(scores), axis=0))
        return np.nan_to_num(np.abs(correlations(scores)) / np.outer(spread, spread), posinf=0)

    def related(self, a: Factor, b: Factor) -> float:
        """Two columns that both follow a third closely may follow each other more closely still."""
        pair = self._latent[[self._places[a.name], self._places[b.name]]]
        third = min(pair.min(axis=0).max(), 1)
        return float(np.clip(1 - (1 - third) ** 2, *_RELATED))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The mean of a standard normal within each value's slice of it."""
    seen = ~np.isnan(values)
    _, codes, counts = np.unique(values[seen], return_inverse=True, return_counts=True)
    cuts = ndtri(np.r_[0, counts.cumsum()] / len(codes))
    density = np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    scores = np.full(len(values), np.nan)
    scores[seen] = (-np.diff(density) * len(codes) / counts)[codes]
    return scores


def _screened(factors: Sequence[Factor]) -> list[tuple[Factor, Factor]]:
    """The pairs whose common levels have the most surprising empty cells in the first rows."""
    pairs = np.column_stack(np.triu_indices(len(factors), 1))
    if len(pairs) > _MOST_PAIRS:
        most = max(_SCREENED_LEVELS // len(factors), 3)
        blocks = [_indicators(each, most) for each in factors]
        widths = [len(block) for block in blocks]
        owners = np.repeat(np.arange(len(factors)), widths)
        starts = np.cumsum([0, *widths[:-1]])
        indicators = np.vstack(blocks).astype(np.float32)
        counts = indicators @ indicators.T
        margins = np.add.reduceat(counts, starts, axis=1)
        totals = np.add.reduceat(margins, starts, axis=0)
        lost = (margins[:, owners] * margins.T[owners] * (counts == 0)) ** 2
        lost = np.add.reduceat(np.add.reduceat(lost, starts, axis=1), starts, axis=0)
        promise = (np.sqrt(lost) / np.maximum(totals, 1))[tuple(pairs.T)]
        best = np.sort(np.argsort(-promise, kind="stable")[:_MOST_PAIRS])
        pairs = pairs[best[promise[best] > 0]]
    return [(factors[a], factors[b]) for a, b in pairs]


def _indicators(factor: Factor, most: int) -> np.ndarray:
    codes = factor.codes[:_SAMPLE]
    sizes = np.bincount(codes + 1, minlength=len(factor.levels) + 1)[1:]
    return codes == np.argsort(-sizes, kind="stable")[:most, None]


def _conjuncts(a: Factor, b: Factor, needed: float, background: _Background) -> list[str]:
    """What each level of `a` says of `b`, which has at least as many."""
    nested_only = "code" in (a.kind, b.kind)
    # Most pairs are ruled out by their first rows.
    for rows in (_SAMPLE, 10 * _SAMPLE, None):
        counts = _counts(a, b, slice(rows))
        if counts.all() or (nested_only and np.count_nonzero(counts, axis=0).max() > 1):
            return []
        if rows is None or rows >= len(a.codes):
            break
        independent = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        if rows > _SAMPLE and independent[counts == 0].sum() * len(a.codes) / rows < needed / 4:
            return []
    used = np.ix_(counts.any(axis=1), counts.any(axis=0))
    seen = counts[used]
    if min(seen.shape) < 2:
        return []
    # An amount that is zero exactly when another column says so is no code within a group.
    zero_apart = b.kind == "code" and len(seen) == 2 and np.count_nonzero(seen, axis=1).min() == 1
    if not zero_apart and is_nested(seen, needed):
        return [
            conjunct
            for level, allowed in enumerate(_groups(counts, b))
            if counts[level].any()
            for conjunct in _implications(a, [level], b, ~allowed, list_allowed=True)
        ]
    if nested_only:
        return []
    related = partial(background.related, a, b)
    if not impossible(seen, needed, related).any():
        return []
    # The members of a household, or the waves of a panel, count as one.
    cluster = np.clip(min(a.clustering, b.clustering), 1, _LARGEST_CLUSTER)
    barred = np.zeros(counts.shape, np.bool_)
    barred[used] = impossible(seen, needed * cluster, related)
    alike: dict[bytes, list[int]] = {}
    for level in np.flatnonzero(barred.any(axis=1)).tolist():
        alike.setdefault(barred[level].tobytes(), []).append(level)
    return [
        conjunct
        for levels in alike.values()
        for conjunct in _implications(a, levels, b, barred[levels[0]], list_allowed=False)
    ]


def _counts(a: Factor, b: Factor, rows: slice) -> np.ndarray:
    shape = (len(a.levels) + 1, len(b.levels) + 1)
    cells = a.codes[rows] * shape[1] + b.codes[rows] + (shape[1] + 1)
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)[1:, 1:]


def _groups(counts: np.ndarray, minor: Factor) -> np.ndarray:
    """The minor codes that each major level allows, with those never seen beside their major."""
    texts = [label_text(level) for level in minor.levels]
    order = np.arange(len(texts))
    if minor.kind == "category":
        order = np.array(sorted(order, key=lambda code: _natural(texts[code])))
    placed = counts.sum(axis=0) > 0
    places = np.flatnonzero(placed[order])
    known = order[places]
    majors = counts.argmax(axis=0)
    runs = np.count_nonzero(np.diff(majors[known])) + 1
    allowed = counts > 0
    if runs > counts.any(axis=1).sum() or runs == len(known):
        return allowed | ~placed
    for place in np.flatnonzero(~placed[order]):
        code = order[place]
        after = np.searchsorted(places, place)
        neighbours = known[max(after - 1, 0) : after + 1]
        shared = np.array([_shared_start(texts[code], texts[each]) for each in neighbours])
        allowed[majors[neighbours[shared == shared.max()]], code] = True
    return allowed


def _shared_start(one: str, other: str) -> int:
    """The length of their common prefix."""
    return len(list(takewhile(bool, map(str.__eq__, one, other))))


def _natural(text: str) -> list[tuple[int, str]]:
    """A key under which m9 comes before m10."""
    pieces = re.split(r"([0-9]+)", text)
    return [
        (len(piece.lstrip("0")), piece.lstrip("0")) if place % 2 else (0, piece)
        for place, piece in enumerate(pieces)
    ]


def _implications(
    a: Factor, levels: list[int], b: Factor, barred: np.ndarray, *, list_allowed: bool
) -> Iterator[str]:
    """That these levels of `a` exclude the barred ones of `b`."""
    unless = a.among(levels, negated=True)
    if list_allowed or np.sum(~barred) == 1:
        text = f"{unless} or {b.among(np.flatnonzero(~barred).tolist())}"
        if len(text) <= LONGEST_RULE:
            yield text
            return
    # A list of what is barred can be cut into pieces, and one of what is allowed cannot.
    pieces = [np.flatnonzero(barred).tolist()]
    while pieces:
        piece = pieces.pop()
        text = f"{unless} or {b.among(piece, negated=True)}"
        if len(text) <= LONGEST_RULE or len(piece) == 1:
            yield text
        else:
            pieces += [piece[len(piece) // 2 :], piece[: len(piece) // 2]]


def _joined(conjuncts: list[str]) -> list[str]:
    """As few rules as their length allows."""
    rules: list[list[str]] = []
    length = LONGEST_RULE
    for conjunct in conjuncts:
        added = len(f"({conjunct}) and ")
        if length + added > LONGEST_RULE:
            rules.append([])
            length = 0
        rules[-1].append(conjunct)
        length += added
    return [rule[0] if len(rule) == 1 else f"({') and ('.join(rule)})" for rule in rules]
