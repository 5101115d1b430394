"""Predictors as centred numeric features, encoded once and kept for a whole chain of steps.

Rows are held in one random order, so any run of them is a fold or a sample.
"""

from __future__ import annotations

import copy
from collections import ChainMap
from collections.abc import Hashable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._compute.random import substream
from bknn_opt._neighbours import robust_scale

_SAMPLE = 20_000  # rows that fix a variable's encoding
_MOST_LEVELS = 100  # rarer ones share the reference level
_FEW_VALUES = 8  # numbers with no more values than this may be codes, and get dummies too
_KNOTS = 40
_FARTHEST = 30.0  # sd; beyond it one row would decide the fit
_NEW = 0.03  # share of a curved feature's variance that the straight one must leave unexplained


@dataclass(frozen=True)
class Dummies:
    """A category's commonest levels as centred indicators.

    They are not scaled to their own spread, so the ridge penalty shrinks a rare level the most.
    """

    levels: tuple[Any, ...]  # all that were seen, by their codes
    codes: np.ndarray  # of those that get a feature
    shares: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, levels: Sequence[Any]) -> Dummies:
        observed = values[~np.isnan(values)]
        codes, counts = np.unique(observed, return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[: _MOST_LEVELS if len(codes) > 2 else 1]
        shares = (counts[commonest] / len(observed)).astype(np.float32)
        return cls(tuple(levels), codes[commonest], shares)

    @property
    def straight(self) -> int:
        return len(self.codes)

    def recoded(self, values: np.ndarray, levels: Sequence[Any]) -> np.ndarray:
        """Codes of other `levels` as codes of these. One that was not seen becomes missing."""
        known = {level: code for code, level in enumerate(self.levels)}
        codes = np.array([*(known.get(level, np.nan) for level in levels), np.nan])
        return codes[np.nan_to_num(values, nan=-1).astype(np.int64)]

    def encode(self, values: np.ndarray) -> np.ndarray:
        return 2 * ((values == self.codes[:, None]) - self.shares[:, None])


@dataclass(frozen=True)
class Curve:
    """A number, standardised, and the curved functions of it that add something.

    These are its normal score and that squared; the score of a skewed amount is much like its
    logarithm. A number with few values may be a code, and gets indicators of them instead.
    """

    centre: float
    scale: float
    knots: np.ndarray
    scores: np.ndarray | None = None  # at the knots; None for indicators
    # For each curved feature that is kept: its number, its mean, and its slopes on the earlier
    # features, which are taken out of it.
    bends: tuple[tuple[int, Any, tuple[Any, ...]], ...] = ()

    straight = 1

    @classmethod
    def fit(cls, values: np.ndarray) -> Curve:
        from scipy.special import ndtri

        no_rows = np.zeros(0, np.int64)
        sample = values[~np.isnan(values)][:_SAMPLE]
        (scale,), outliers = robust_scale(sample[:, None].copy(), no_rows)
        centre = (sample if outliers is None else sample[~outliers[:, 0]]).mean()
        if not scale:  # a rare value may have escaped the sample
            scale = robust_scale(values[:, None].copy(), no_rows)[0][0]
        ranked = np.sort(sample)
        knots = np.unique(ranked[np.linspace(0, len(ranked) - 1, _KNOTS).astype(np.int64)])
        curve = cls(centre, scale, knots)
        if len(knots) <= 2:
            return curve
        if len(knots) > _FEW_VALUES or not np.isin(sample, knots).all():
            middle = (ranked.searchsorted(knots, "left") + ranked.searchsorted(knots, "right")) / 2
            curve = replace(curve, scores=ndtri(middle / len(ranked)).clip(-3, 3))
        first = values[: 4 * _SAMPLE]
        return curve._with_bends(first[~np.isnan(first)][:_SAMPLE])  # noqa: SLF001

    def encode(self, values: np.ndarray) -> np.ndarray:
        features = [self._standardised(values)]
        candidates = self._candidates(values) if self.bends else []
        for number, mean, slopes in self.bends:
            bend = candidates[number] - mean
            for slope, earlier in zip(slopes, features, strict=True):
                bend -= slope * earlier
            features.append(bend)
        return np.array(features)

    def _standardised(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.centre) * self.scale).clip(-_FARTHEST, _FARTHEST).astype(np.float32)

    def _candidates(self, values: np.ndarray) -> list[np.ndarray]:
        if self.scores is None:
            return [(values == knot) * np.float32(2) for knot in self.knots[1:-1]]
        score = np.interp(values, self.knots, self.scores).astype(np.float32)
        return [score, score**2 / 2]

    def _with_bends(self, sample: np.ndarray) -> Curve:
        """Gram-Schmidt on the candidates, keeping those of which enough is left."""
        features = [self._standardised(sample)]
        if len(sample) <= 2 or not features[0].any():
            return self
        bends = []
        for number, candidate in enumerate(self._candidates(sample)):
            bend = candidate - candidate.mean()
            before = bend.var()
            slopes = []
            for earlier in features:
                slopes.append((bend * earlier).sum() / (earlier**2).sum())
                bend -= slopes[-1] * earlier
            if bend.var() > _NEW * before:
                features.append(bend)
                bends.append((number, candidate.mean(), tuple(slopes)))
        return replace(self, bends=tuple(bends))


Encoding = Dummies | Curve


@dataclass
class _Block:
    values: np.ndarray  # (features, N) float32, 0 where empty
    missing: np.ndarray  # (N,) in the user's table
    empty: np.ndarray  # (N,) and not filled since

    def at(self, places: np.ndarray) -> _Block:
        return _Block(self.values.take(places, axis=1), self.missing[places], self.empty[places])

    def hiding(self, cells: np.ndarray | None) -> _Block:
        if cells is None:
            return self
        return _Block(self.values * ~cells, self.missing | cells, self.empty | cells)


class Matrix(NamedTuple):
    """Some variables at some rows."""

    rows: np.ndarray  # (n,) places in the table, in random order
    x: np.ndarray  # (p, n)
    variable: np.ndarray  # (p,) the number of each feature's variable
    curved: np.ndarray  # (p,) the feature only lets the fit bend
    empty: np.ndarray  # (variables, n) has no value now
    missing: np.ndarray  # (variables, n) empty, or filled by another step


class Features:
    """The predictors of n rows. Those that have one of the `encodings` of another table keep it."""

    def __init__(
        self, n: int, seed: int, encodings: dict[Hashable, Encoding] | None = None
    ) -> None:
        self.encodings = {} if encodings is None else encodings
        self._order = np.random.default_rng(substream(seed, "folds")).permutation(n)
        self._scratch = np.empty((0, n), np.float32)  # new memory costs more than the copying
        self._blocks: MutableMapping[Hashable, _Block] = {}
        self._hidden: dict[Hashable, np.ndarray] = {}

    def __contains__(self, name: Hashable) -> bool:
        return name in self._blocks

    def add(self, name: Hashable, values: np.ndarray, levels: Sequence[Any] | None = None) -> None:
        """`values` (N,) are numbers, or the codes of a category's `levels`, and NaN if missing."""
        values = values[self._order]
        encoding = self.encodings.get(name)
        if encoding is None:
            encoding = Curve.fit(values) if levels is None else Dummies.fit(values, levels)
            self.encodings[name] = encoding
        elif isinstance(encoding, Dummies):
            values = encoding.recoded(values, levels or ())
        missing = np.isnan(values)
        encoded = encoding.encode(values)
        encoded[:, missing] = 0
        self._blocks[name] = _Block(encoded, missing, missing)

    def copy_from_donors(self, name: Hashable, rows: np.ndarray, donors: np.ndarray) -> None:
        """Empty a variable's missing cells again, and then fill `rows` from `donors`."""
        block = self._blocks[name]
        rows = self._place[rows]
        block.empty = block.missing.copy()
        block.empty[rows] = False
        block.values[:, np.flatnonzero(block.empty)] = 0
        block.values[:, rows] = block.values.take(self._place[donors], axis=1)

    def update(
        self, name: Hashable, values: np.ndarray, levels: Sequence[Any] | None = None
    ) -> None:
        """Encode a variable again, now that its missing cells hold values that no donor has."""
        missing = self._blocks[name].missing
        self.add(name, values, levels)
        self._blocks[name].missing = missing

    def start(self, name: Hashable, values: np.ndarray) -> None:
        """Give a variable's empty cells provisional features, (features, N), until it is filled."""
        block = self._blocks[name]
        block.values[:, block.empty] = values[:, block.empty]
        block.empty = np.zeros_like(block.empty)

    def hiding(self, cells: Mapping[Hashable, np.ndarray]) -> Features:
        """A view of these features in whose matrices some cells (N,) of each variable are empty."""
        view = copy.copy(self)
        view._hidden = {name: each[self._order] for name, each in cells.items()}  # noqa: SLF001
        return view

    def beside(self, name: Hashable, values: np.ndarray, encoding: Encoding) -> Features:
        """A view with one more variable, whose `values` (N, features) are encoded already."""
        nowhere = np.zeros(len(values), np.bool_)
        shuffled = np.ascontiguousarray(values.take(self._order, axis=0).T)
        view = self._with({name: _Block(shuffled, nowhere, nowhere)})
        view.encodings = self.encodings | {name: encoding}
        return view

    def by_unit(self, names: Sequence[Hashable], leader: np.ndarray) -> Features:
        """A view in which some variables are the means over the rows that share a leader, (N,)."""
        codes = leader[self._order] + 1
        blocks = {}
        for name in names:
            block = self._blocks[name]
            sizes = np.bincount(codes, ~block.empty)
            means = [np.bincount(codes, each) / sizes.clip(1) for each in block.values]
            missing = empty = (np.bincount(codes, ~block.missing) == 0)[codes]
            if self.filled(name):
                empty = (sizes == 0)[codes]
            blocks[name] = _Block(np.array(means, np.float32)[:, codes], missing, empty)
        return self._with(blocks)

    def _with(self, blocks: dict[Hashable, _Block]) -> Features:
        view = copy.copy(self)
        view._blocks = ChainMap(blocks, self._blocks)  # noqa: SLF001
        return view

    def missing(self, name: Hashable) -> np.ndarray:
        """(N,) where the variable is missing in the user's table."""
        return self._blocks[name].missing[self._place]

    def filled(self, name: Hashable) -> bool:
        return name in self and self._blocks[name].empty is not self._blocks[name].missing

    def matrix(self, names: Sequence[Hashable], chosen: np.ndarray) -> Matrix:
        """A copy of the features at the rows `chosen` (N,). The next call may overwrite it."""
        blocks = [self._blocks[name].hiding(self._hidden.get(name)) for name in names]
        rows = self._order
        if not chosen.all():
            places = np.flatnonzero(chosen[rows])
            rows = rows[places]
            blocks = [each.at(places) for each in blocks]
        widths = [len(each.values) for each in blocks]
        if len(self._scratch) < (p := sum(widths)):
            self._scratch = np.empty((p + p // 8, len(chosen)), np.float32)
        x = self._scratch[:p] if len(rows) == len(chosen) else np.empty((p, len(rows)), np.float32)
        np.concatenate([x[:0], *(each.values for each in blocks)], out=x)
        none = np.zeros((0, len(rows)), np.bool_)
        empty = np.vstack([none, *(each.empty for each in blocks)])
        missing = np.vstack([none, *(each.missing for each in blocks)])
        variable = np.repeat(np.arange(len(blocks)), widths)
        curved = [
            feature >= self.encodings[name].straight
            for name, width in zip(names, widths, strict=True)
            for feature in range(width)
        ]
        return Matrix(rows, x, variable, np.array(curved, np.bool_), empty, missing)

    @cached_property
    def _place(self) -> np.ndarray:
        place = np.empty_like(self._order)
        place[self._order] = np.arange(len(place))
        return place
