"""The rows that a domain's estimate rests on, so that a small domain takes little work.

They are its own rows, their donors, and the recipients that were balanced together with its own.
Where the domain is a tiny part of those, that balance does next to nothing for it, and is ignored.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bknn_opt._estimation.linearised import Donations

_TINY = 0.02  # a share of the rows, or of the recipients balanced together
_MANY = 5_000  # recipients; with fewer, nothing is worth leaving out


class Window:
    def __init__(
        self, n: int, rows: np.ndarray, donations: Sequence[Donations], whole: bool = False
    ) -> None:
        """For the domain's `rows` among n, and the donations that bear on them."""
        touched = [
            rows,
            *(each.recipient for each in donations),
            *(each.donor for each in donations),
        ]
        self.whole = whole or sum(map(len, touched)) > n / 10
        self.rows: Any = slice(None) if self.whole else np.unique(np.concatenate(touched))
        self.inside = np.zeros(n, np.bool_)[self.rows]
        self.inside[self._place(rows)] = True

    def within(self, donations: Donations) -> Donations:
        names = ("recipient", "taker", "donor")
        return donations._replace(**{name: self._place(getattr(donations, name)) for name in names})

    def _place(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.whole else self.rows.searchsorted(rows)


class Finder:
    """Finds the donations that bear on some rows."""

    def __init__(self, donations: Donations, n: int) -> None:
        self._all = donations
        self._n = n

    def is_tiny(self, rows: np.ndarray) -> bool:
        return len(self._all.recipient) > _MANY and len(rows) < _TINY * self._n

    def of(self, rows: np.ndarray) -> Donations:
        if not self.is_tiny(rows):
            return self._all
        by_row, by_class, by_taker = self._indexes
        cells = by_row.members(rows)
        gifts = by_taker.members(rows)
        every = self._all
        classes, counts = np.unique(every.balanced_in[cells] + 1, return_counts=True)
        kept = classes[(classes > 0) & (counts >= _TINY * by_class.sizes[classes])]
        cells = np.union1d(cells, by_class.members(kept))
        found = Donations(
            *(each[cells] for each in every[:6]), *(each[gifts] for each in every[6:])
        )
        balanced = np.where(np.isin(found.balanced_in + 1, kept), found.balanced_in, -1)
        return found._replace(balanced_in=balanced, pooled_in=balanced)

    @cached_property
    def _indexes(self) -> tuple[_Index, _Index, _Index]:
        every = self._all
        return (
            _Index(every.recipient, self._n),
            _Index(every.balanced_in + 1, 0),
            _Index(every.taker, self._n),
        )


class _Index:
    """The places that hold each code."""

    def __init__(self, codes: np.ndarray, n: int) -> None:
        self._order = np.argsort(codes, kind="stable")
        self.sizes = np.bincount(codes, minlength=n)
        self._ends = self.sizes.cumsum()

    def members(self, codes: np.ndarray) -> np.ndarray:
        sizes = self.sizes[codes]
        return self._order[
            np.arange(sizes.sum()) + (self._ends[codes] - sizes.cumsum()).repeat(sizes)
        ]
