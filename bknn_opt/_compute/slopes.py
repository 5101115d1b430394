"""A small linear fit, with errors that allow for unequal variances."""

from __future__ import annotations

import numpy as np


class Slopes:
    """The least squares of y on x. If the rows are too few, the slopes are zero."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        x = x - x.mean(axis=0)
        y = y - y.mean()
        self._pseudo_inverse = np.linalg.pinv(x, rtol=1e-6)
        leverage = np.einsum("is,si->i", x, self._pseudo_inverse)
        rank = round(leverage.sum())
        if len(y) < 2 * (rank + 1):
            self._pseudo_inverse[:] = leverage[:] = rank = 0
        self.slopes = np.einsum("si,i->s", self._pseudo_inverse, y)
        residuals = y - np.einsum("is,s->i", x, self.slopes)
        self._errors = residuals / (1 - leverage.clip(max=0.99))  # as if each were left out
        self._df = len(y) - 1 - rank
        self.inflation = (len(y) - 1) / max(self._df, 1)  # undoes the fit's gain on a variance

    def along(self, move: np.ndarray) -> tuple[float, float]:
        """What a move in x adds to y, and the standard error of that."""
        influence = np.einsum("s,si->i", move, self._pseudo_inverse)
        return float((move * self.slopes).sum()), float(np.hypot.reduce(influence * self._errors))

    def errors_by_chance(self, chance: float) -> float:
        """The number of standard errors that is exceeded with this chance, by Student's t."""
        from scipy.special import stdtrit

        return float(stdtrit(max(self._df, 1), 1 - chance / 2))
