"""Deduced cells that rest on imputed ones, and how they move with those."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bknn_opt._relations.system import System, key_of

_STEP = 1e-6  # of a value, for a finite difference


@dataclass(frozen=True, eq=False)
class Deduction:
    column: Hashable
    rows: np.ndarray  # places in the step's view of the table
    system: System  # at those rows, as it was known when they were deduced
    imputed: Mapping[Hashable, np.ndarray]  # beside the rows, each other column's imputed cells

    @cached_property
    def slopes(self) -> dict[Hashable, np.ndarray]:
        """The derivatives of the values in each column's imputed cells; 0 in the other rows."""
        system = replace(self.system, precision={})  # rounding has no slope
        here = self._values(system)
        slopes = {}
        for name, imputed in self.imputed.items():
            key = key_of(name)
            if imputed.any() and any(key in each.amounts for _, each in system.equations):
                values = system.values[key]
                step = _STEP * (np.nanmean(np.abs(values[imputed])) or 1.0)
                moved = self._values(system.having({key: values + step * imputed}))
                slope = np.nan_to_num((moved - here) / step)
                if slope.any():
                    slopes[name] = slope
        return slopes

    def _values(self, system: System) -> np.ndarray:
        key = key_of(self.column)
        return system.propagated(but=key).range(key).value
