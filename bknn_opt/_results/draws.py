"""Many draws from one plan."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bknn_opt._results import base, notices
from bknn_opt._results.imputation import Imputation, donor_rows, selection_table, variance_table
from bknn_opt._selection.select import Selected, Settings
from bknn_opt._wording import counted
from bknn_opt.errors import BknnWarning

if TYPE_CHECKING:
    from bknn_opt._results.plan import Plan


@dataclass(frozen=True, eq=False, repr=False)
class Draws(base.Result):
    """Independent draws from one plan. `draws[i]` is an `Imputation`. Made by `Plan.draw_many`."""

    plan: Plan
    """The probabilities that the donors were drawn with."""
    seed: int
    """The `rng` that reproduces these draws."""
    _settings: Settings
    _selected: tuple[tuple[Selected, ...], ...]  # by draw, then by class

    def __len__(self) -> int:
        return len(self._selected)

    def __getitem__(self, number: int) -> Imputation:
        number = range(len(self))[number]
        return Imputation(self.plan, self.seed, self._settings, self._selected[number], number)

    def __iter__(self) -> Iterator[Imputation]:
        return (self[number] for number in range(len(self)))

    @cached_property
    def donor_rows(self) -> pd.DataFrame:
        """Each donor's place in the data: a row per draw, and a column per recipient."""
        order = np.argsort(self.plan._recipients)
        names = base.labels(self.plan._survey, self.plan._recipients[order])
        return pd.DataFrame(self._donors[:, order], columns=names).rename_axis("draw")

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The weighted total of each numeric target in the completed data: a row per draw."""
        survey, recipients = self.plan._survey, self.plan._recipients
        totals = {}
        for name, y in survey.numeric.items():
            lacking = survey.lacking(name)[recipients]
            imputed = y[self._donors[:, lacking]] * survey.d[recipients[lacking]]
            totals[name] = np.nansum((survey.d * y)[survey.scope]) + imputed.sum(axis=1)
        return pd.DataFrame(totals, index=pd.RangeIndex(len(self), name="draw"))

    @cached_property
    def variance(self) -> pd.DataFrame:
        """`Imputation.variance`, averaged over the draws and so far less noisy."""
        return variance_table(self.plan, self._settings, self._selected)

    @cached_property
    def classes(self) -> pd.DataFrame:
        """`Imputation.classes` for every draw, with a column `draw`."""
        return selection_table(self.plan, self._selected)

    @property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened, in the plan or in any draw."""
        return self.plan.warnings + self._draw_warnings

    def summary(self) -> str:
        """The number of draws, their mean balance, and any warnings."""
        lines = [
            f"{counted(len(self), 'draw')} for {counted(len(self.plan._recipients), 'recipient')} "
            f"by selection {self._settings.selection!r}",
            f"A draw's largest standardised gap: {self.classes['gap_after'].mean():.2g} (mean)",
        ]
        return base.summary_text(lines, self.seed, self.warnings)

    def _main_table(self) -> pd.DataFrame:
        return self.variance.reset_index()

    @cached_property
    def _draw_warnings(self) -> tuple[BknnWarning, ...]:
        return tuple(notices.of_draws(self.plan._survey, self._settings, self._selected))

    @cached_property
    def _donors(self) -> np.ndarray:
        """(draws, recipients) places in the table, in the order of `Plan._recipients`."""
        return np.array([donor_rows(self.plan, draw) for draw in self._selected])
