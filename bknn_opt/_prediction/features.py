"""Predictors as centred numeric features, encoded once and kept for a whole chain of steps.

Rows are held in one random order, so any run of them is a fold or a sample.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bknn_opt._compute.random import substream
from bknn_opt._neighbours import robust_scale

_SAMPLE = 20_000  # rows that fix a variable's encoding
_MOST_LEVELS = 100  # rarer ones share the reference level
_FEW_VALUES = 8  # numbers with no more values than this may be codes, and get dummies too
_KNOTS = 40
_FARTHEST = 30.0  # sd; beyond it one row would decide the fit
_NEW = 0.03  # share of a curved feature's variance that the straight one must leave unexplained


@dataclass
class _Block:
    values: np.ndarray  # (features, N) float32, 0 in the gaps
    straight: int  # the first so many are the variable itself; the others let the fit bend
    missing: np.ndarray  # (N,) in the user's table
    gaps: np.ndarray  # (N,) and not filled since


class Matrix(NamedTuple):
    """Some variables at some rows."""

    rows: np.ndarray  # (n,) places in the table, in random order
    x: np.ndarray  # (p, n)
    variable: np.ndarray  # (p,) the number of each feature's variable
    curved: np.ndarray  # (p,)
    gaps: np.ndarray  # (variables, n) empty now
    missing: np.ndarray  # (variables, n) empty now, or filled by another step


class Features:
    def __init__(self, n: int, seed: int) -> None:
        self._order = np.random.default_rng(substream(seed, "folds")).permutation(n)
        self._scratch = np.empty((0, n), np.float32)  # new memory costs more than the copying
        self._blocks: dict[Hashable, _Block] = {}

    def __contains__(self, name: Hashable) -> bool:
        return name in self._blocks

    def add(self, name: Hashable, values: np.ndarray, categorical: bool) -> None:
        """`values` (N,) are numbers or the codes of levels, with NaN in the gaps."""
        values = values[self._order]
        gaps = np.isnan(values)
        sample = values[~gaps][:_SAMPLE] if gaps.any() else values[:_SAMPLE]
        block = _dummies(values, values[~gaps]) if categorical else _amount(values, sample)
        block[:, gaps] = 0
        self._blocks[name] = _Block(block, len(block) if categorical else 1, gaps, gaps)

    def refill(self, name: Hashable, rows: np.ndarray, donors: np.ndarray) -> None:
        """Empty a variable's gaps again, and then fill `rows` from `donors`."""
        block, rows = self._blocks[name], self._place[rows]
        block.gaps = block.missing.copy()
        block.gaps[rows] = False
        block.values[:, np.flatnonzero(block.gaps)] = 0
        block.values[:, rows] = block.values.take(self._place[donors], axis=1)

    def renew(self, name: Hashable, values: np.ndarray) -> None:
        """Encode an amount again, now that its gaps hold values that no donor has."""
        missing = self._blocks[name].missing
        self.add(name, values, False)
        self._blocks[name].missing = missing

    def start(self, name: Hashable, values: np.ndarray) -> None:
        """Give a variable's gaps provisional features, (features, N), until it is filled."""
        block = self._blocks[name]
        block.values[:, block.gaps] = values[:, block.gaps]
        block.gaps = np.zeros_like(block.gaps)

    def missing(self, name: Hashable) -> np.ndarray:
        """(N,) where the variable is missing in the user's table."""
        return self._blocks[name].missing[self._place]

    def filled(self, name: Hashable) -> bool:
        return name in self and self._blocks[name].gaps is not self._blocks[name].missing

    def matrix(self, names: Sequence[Hashable], chosen: np.ndarray) -> Matrix:
        """A copy of the features at the rows `chosen` (N,). The next call may overwrite it."""
        blocks, none = [self._blocks[name] for name in names], np.zeros((0, len(chosen)), np.bool_)
        if len(self._scratch) < (p := sum(len(each.values) for each in blocks)):
            self._scratch = np.empty((p + p // 8, len(chosen)), np.float32)
        x = np.concatenate(
            [self._scratch[:0], *(each.values for each in blocks)], out=self._scratch[:p]
        )
        gaps = np.vstack([none, *(each.gaps for each in blocks)])
        missing = np.vstack([none, *(each.missing for each in blocks)])
        rows = self._order
        if not chosen.all():
            rows, x, gaps, missing = (
                a.compress(chosen[rows], -1) for a in (rows, x, gaps, missing)
            )
        variable = np.repeat(np.arange(len(blocks)), [len(each.values) for each in blocks])
        curved = [s >= each.straight for each in blocks for s in range(len(each.values))]
        return Matrix(rows, x, variable, np.array(curved, np.bool_), gaps, missing)

    @cached_property
    def _place(self) -> np.ndarray:
        place = np.empty_like(self._order)
        place[self._order] = np.arange(len(place))
        return place


def _dummies(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """They are not scaled to their own spread, so the penalty shrinks a rare level the most."""
    levels, counts = np.unique(observed, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[: _MOST_LEVELS if len(levels) > 2 else 1]
    shares = (counts[commonest, None] / len(observed)).astype(np.float32)
    return 2 * ((values == levels[commonest, None]) - shares)


def _amount(values: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The standardised value, and its normal score and that squared, where they add something.

    The normal score of a skewed amount is much like its logarithm.
    """
    from scipy.special import ndtri

    (scale,), wild = robust_scale(sample[:, None].copy(), np.zeros(0, np.int64))
    tame = sample if wild is None else sample[~wild[:, 0]]
    if not scale:  # a rare value may have escaped the sample
        scale = robust_scale(values[:, None].copy(), np.zeros(0, np.int64))[0][0]
    straight = ((values - tame.mean()) * scale).clip(-_FARTHEST, _FARTHEST).astype(np.float32)
    ranked = np.sort(sample)
    knots = np.unique(ranked[np.linspace(0, len(ranked) - 1, _KNOTS).astype(np.int64)])
    if len(knots) <= 2:
        return straight[None]
    if len(knots) <= _FEW_VALUES and np.isin(sample, knots).all():
        bends = [(values == knot) * np.float32(2) for knot in knots[1:-1]]
    else:
        middle = (ranked.searchsorted(knots, "left") + ranked.searchsorted(knots, "right")) / 2
        score = np.interp(values, knots, ndtri(middle / len(ranked)).clip(-3, 3)).astype(np.float32)
        bends = [score, score**2 / 2]
    kept, seen = [straight], np.flatnonzero(~np.isnan(values[: 4 * _SAMPLE]))[:_SAMPLE]
    for bend in bends if len(seen) > 2 and straight[seen].any() else ():
        bend = bend - bend[seen].mean()
        before = bend[seen].var()
        for other in kept:
            bend -= (bend[seen] * other[seen]).sum() / (other[seen] ** 2).sum() * other
        if bend[seen].var() > _NEW * before:
            kept.append(bend)
    return np.array(kept)
