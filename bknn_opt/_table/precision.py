"""How finely a column of numbers was recorded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MOST_DECIMALS = 6  # a column with more counts as not rounded
_SINGLE = 1.2e-7  # relative errors of floating point
_DOUBLE = 1e-15
_PARSED = 1e-12  # a fast reader of text misses the last digits
STORED_ZERO = 1e-30  # some files store 0 as 5e-79
_SOME = 0.05  # a share; by chance, one double in 50,000 passes for a single
_PROBE = 200  # values that are tried first


class Precision(NamedTuple):
    decimals: int | None  # None if the values are not rounded
    noise: float  # the relative error of storing one

    @classmethod
    def of(cls, values: np.ndarray) -> Precision:
        """`values` may hold NaN."""
        seen = values[np.abs(values) > STORED_ZERO]
        # Single precision stores 1.1 as 1.10000002, also after it was read as double.
        for decimals in range(_MOST_DECIMALS + 1):
            if _fit(seen, decimals, _DOUBLE):
                return cls(decimals, _DOUBLE)
        # Computed values may stand among them, and those are doubles.
        long = seen[~np.isclose(seen.round(_MOST_DECIMALS), seen, _DOUBLE, 0)]
        with np.errstate(over="ignore"):
            if np.isclose(long.astype(np.float32), long, _PARSED, 0).mean() < _SOME:
                return cls(None, _DOUBLE)
        # Beyond six digits, any value of single precision would pass for a rounded one.
        digits = 6 - int(np.floor(np.log10(np.median(np.abs(seen)))))
        fits = (n for n in range(min(digits, _MOST_DECIMALS + 1)) if _fit(seen, n, _SINGLE))
        return cls(next(fits, None), _SINGLE)

    @property
    def unit(self) -> float:
        """The step between two values, or 0 if they are not rounded."""
        return 0.0 if self.decimals is None else 10.0**-self.decimals

    def rounded(self, values: np.ndarray) -> np.ndarray:
        if self.decimals is None:
            return values
        return values.round(self.decimals) + 0.0  # never -0.0


def _fit(values: np.ndarray, decimals: int, noise: float) -> bool:
    return all(
        np.allclose(some.round(decimals), some, noise, 0) for some in (values[:_PROBE], values)
    )
