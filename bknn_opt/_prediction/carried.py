"""How the values that one round draws move with those that earlier rounds drew."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Carried(NamedTuple):
    """Each recipient's value has one slope on every earlier value in each of some ranges."""

    rows: np.ndarray  # that the round fills
    recipient: np.ndarray  # beside them, the number of each one's recipient
    earlier: np.ndarray  # the rows that earlier rounds filled
    starts: np.ndarray  # (ranges, recipients) places among those
    stops: np.ndarray
    slopes: np.ndarray

    def back(self, weights: np.ndarray) -> np.ndarray:
        """(N,) the weights that the earlier rows have in a total, by way of this round's rows."""
        own = np.bincount(self.recipient, weights[self.rows], self.slopes.shape[1])
        amounts = (own * self.slopes).ravel()
        places = len(self.earlier) + 1
        begin, end = (np.bincount(e.ravel(), amounts, places) for e in (self.starts, self.stops))
        passed = np.zeros(len(weights))
        passed[self.earlier] = (begin - end).cumsum()[:-1]
        return passed
