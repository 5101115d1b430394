"""Whether a formula holds in all the rows, but for a few, and would not by chance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaln
from scipy.stats import hypergeom

from bknn_opt._guessing.formulas import Formula
from bknn_opt._guessing.observed import FALSE_GUESS, FEWEST_ROWS, Factor, side_by_side

ERRORS = 0.1  # the share of rows that may break an equality
_ACCOUNTING_ERRORS = 0.3  # or a plain sum of amounts, if they are off in both directions
_COPY_ERRORS = 0.05  # or a copy, since an answer often stays as it was last time
_CODE_ERRORS = 0.01  # or a copy of a code
_MOSTLY_EXACT = 0.88  # rounding the parts of a sum spoils a quarter of the rows or more
NEAR_MISSES = 0.005  # rows just outside the rounding, which noise gives and gross errors do not
_LEAST_SPREAD = 10.0  # of the columns, in residuals
_SURPRISE = 7.0  # minus the logarithm of the chance of a false guess
_SAMPLE = 2000

# Chance is judged against columns that are closely related, and not against independent ones:
# their residual is this share of the difference between two rows.
_RELATED = 0.12
_RELATED_IF_ROUNDED = 0.04
_RELATED_INDICATORS = 0.7


@dataclass(frozen=True, eq=False)
class Evidence:
    """A formula against the rows that have all its columns."""

    formula: Formula
    rows: np.ndarray
    values: np.ndarray
    residual: np.ndarray
    derivatives: np.ndarray
    noise: np.ndarray  # the residual that floating point explains
    allowed: np.ndarray  # and that it explains together with rounding

    @classmethod
    def of(cls, formula: Formula) -> Evidence:
        amounts = formula.amounts
        values = side_by_side(amounts, slice(None))
        rows = np.flatnonzero(~np.isnan(values).any(axis=1))
        if formula.logs:
            residual = formula.residuals(values[rows])[0]
            # A product that is zero holds whatever the powers, but one that should be is wrong.
            rows = rows[np.isfinite(residual) & ((residual != 0) | (values[rows, 0] != 0))]
        elif not (formula.constant or all(each.coarse for each in amounts)):
            rows = rows[values[rows].any(axis=1)]  # any sum of amounts holds where all are zero
        values = values[rows]
        residual, derivatives = formula.residuals(values)
        noise = (derivatives * np.abs(values)) @ [each.noise for each in amounts]
        allowed = noise + derivatives @ [each.slack for each in amounts]
        return cls(formula, rows, values, residual, derivatives, noise, allowed)

    @cached_property
    def close(self) -> np.ndarray:
        return np.abs(self.residual) <= self.allowed

    @cached_property
    def exact(self) -> np.ndarray:
        return np.abs(self.residual) <= self.noise

    @property
    def is_exact(self) -> bool:
        return bool(self.exact.sum() >= _MOSTLY_EXACT * self.close.sum())

    def convinces(self, width: int) -> bool:
        """`width` is the number of columns among which these were looked for."""
        if self.close.sum() < FEWEST_ROWS or not self._few_exceptions():
            return False
        if not (self.is_exact or self._only_rounding()):
            return False
        size = len(self.formula.amounts)
        held = self.exact if self.is_exact else self.close
        free = _log_choices(width, size) + _log_choices(len(held), int(held.sum()))
        return bool(self._surprise(held) > _SURPRISE + free)

    def exempt(self, factors: Sequence[Factor]) -> Iterator[str]:
        """Conditions for the kinds of row in which most break the formula, beyond chance."""
        names = {each.name for each in self.formula.amounts}
        factors = [each for each in factors if each.name not in names]
        tried = sum(len(each.levels) for each in factors)
        wrong = ~self.close
        while wrong.sum() > 1 and factors:
            found = [self._failing(each, wrong, FALSE_GUESS / tried) for each in factors]
            covered = [np.isin(f.codes[self.rows], c) for f, c in zip(factors, found, strict=True)]
            best = int(np.argmax([np.sum(rows & wrong) for rows in covered]))
            if not len(found[best]):
                return
            yield factors.pop(best).among(found[best].tolist())
            wrong = wrong & ~covered[best]

    def _failing(self, factor: Factor, wrong: np.ndarray, chance: float) -> np.ndarray:
        """The codes of the factor's levels at which most rows are `wrong`."""
        codes = factor.codes[self.rows]
        sizes = np.bincount(codes[codes >= 0], minlength=len(factor.levels))
        failures = np.bincount(codes[wrong & (codes >= 0)], minlength=len(sizes))
        most = np.flatnonzero(2 * failures > sizes)
        luck = hypergeom.sf(failures[most] - 1, sizes.sum(), failures.sum(), sizes[most])
        return np.asarray(most[luck < chance])

    def _few_exceptions(self) -> bool:
        formula = self.formula
        wrong = self.residual[~self.close]
        coarse = [each.coarse for each in formula.amounts]
        if all(coarse):
            share = _CODE_ERRORS if len(coarse) == 2 else _COPY_ERRORS
        elif formula.plain and len(coarse) == 2:
            share = _COPY_ERRORS
            wrong = self.residual[~self.exact]
        elif formula.plain and not any(coarse) and self.is_exact:
            # A part that the table lacks would put every exception on one side.
            two_sided = 0.2 <= np.sum(wrong > 0) / max(len(wrong), 1) <= 0.8
            share = _ACCOUNTING_ERRORS if two_sided else ERRORS
        else:
            share = ERRORS
        return bool(len(wrong) <= share * np.count_nonzero(self.values.any(axis=1)))

    def _only_rounding(self) -> bool:
        """Whether the residuals are as small as rounding makes them, and far below the spread."""
        near = ~self.close & (np.abs(self.residual) <= 3 * self.allowed)
        gross = np.sum(~self.close & ~near)
        if near.sum() > NEAR_MISSES * len(near) + 0.2 * gross:
            return False
        rounding = self.derivatives[self.close] * [each.slack for each in self.formula.amounts]
        residual = self.residual[self.close]
        allowed = self.allowed[self.close] + 1e-300
        variances = np.mean((rounding / allowed[:, None]) ** 2, axis=0) / 3
        variance = np.mean((residual / allowed) ** 2)
        # A column whose rounding does not show in the residuals is exact, and excuses nothing.
        shows = variances <= 4 * variance
        if not shows[0] or variance > variances[shows].sum() * (1.25 + 3 / np.sqrt(len(residual))):
            return False
        spread = self._differences(self.close).mean(axis=0).max()
        return bool(spread >= _LEAST_SPREAD * np.sqrt(np.mean(residual**2)))

    def _differences(self, held: np.ndarray) -> np.ndarray:
        """What the residual would be if a row took one column's value from another row."""
        values = self.values[held]
        others = np.roll(values, len(values) // 2 + 1, axis=0)
        return np.abs(values - others) * self.derivatives[held]

    def _surprise(self, held: np.ndarray) -> float:
        """Minus the logarithm of the chance that closely related columns would fit so often."""
        formula = self.formula
        size = len(formula.amounts)
        if self.is_exact:
            steps = [
                np.diff(each.distinct).min() if each.coarse else each.precision.unit
                for each in formula.amounts
            ]
            window = self.derivatives[held] * steps + 2 * self.noise[held, None]
            indicators = formula.adds_to_constant and formula.constant == 1 and size > 2
            related = _RELATED_INDICATORS if indicators else _RELATED
        else:
            window = 2 * np.quantile(np.abs(self.residual[held]), 0.95)
            related = _RELATED_IF_ROUNDED
        odds = np.nan_to_num(related * self._differences(held) / window, posinf=1e6)
        broken = np.minimum(odds / np.hypot(1, odds), 0.99).mean(axis=0).max()
        rows = int(held.sum())
        if not formula.plain or (formula.constant and not formula.adds_to_constant):
            # Coefficients can be fitted to a few points, however often those are repeated.
            points = len(np.unique(self.values[held][:_SAMPLE], axis=0))
            if points < size + 4:
                return 0.0
            rows = min(rows, points * (points - size))
        return float(-(rows - size) * np.log1p(-broken))


def _log_choices(n: int, k: int) -> float:
    return float(-np.log(n + 1) - betaln(n - k + 1, k + 1))
