"""Many draws from one plan."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bknn_opt._engine.records import Run
from bknn_opt._messages import notices
from bknn_opt._results import base, tables
from bknn_opt._results.imputation import Imputation
from bknn_opt._wording import counted
from bknn_opt.errors import BknnWarning

if TYPE_CHECKING:
    from bknn_opt._results.plan import Plan


@dataclass(frozen=True, eq=False, repr=False)
class Draws(base.View[list[Run]]):
    """Independent draws from one plan. `draws[i]` is an `Imputation`. Made by `Plan.draw_many`."""

    plan: Plan
    """The probabilities that the donors were drawn with."""

    @property
    def seed(self) -> int:
        """The `rng` that reproduces these draws."""
        return self._record[0].seed

    def __len__(self) -> int:
        return len(self._record)

    def __getitem__(self, number: int) -> Imputation:
        return Imputation(self._record[number], self.plan)

    def __iter__(self) -> Iterator[Imputation]:
        return (self[number] for number in range(len(self)))

    @cached_property
    def donor_rows(self) -> pd.DataFrame:
        """Each donor's place in the data: a row per draw, and a column per recipient."""
        survey = self._record[0].survey
        order = np.argsort(survey.recipients)
        names = survey.names(survey.recipients[order])
        return pd.DataFrame(self._donors[:, order], columns=names).rename_axis("draw")

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The weighted total of each numeric target in the completed data: a row per draw."""
        survey, recipients = self._record[0].survey, self._record[0].survey.recipients
        totals = {}
        for name, y in survey.numeric.items():
            imputed = survey.values(name, recipients, self._donors) * survey.d[recipients]
            totals[name] = np.nansum((survey.d * y)[survey.scope]) + imputed.sum(axis=1)
        return pd.DataFrame(totals, index=pd.RangeIndex(len(self), name="draw"))

    @cached_property
    def variance(self) -> pd.DataFrame:
        """`Imputation.variance`, averaged over the draws and so far less noisy."""
        return tables.variance(self._record)

    @cached_property
    def classes(self) -> pd.DataFrame:
        """`Imputation.classes` for every draw, with a column `draw`."""
        return tables.selection(self._record)

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened, in the plan or in any draw."""
        return self.plan.warnings + tuple(notices.of_draws(self._record))

    def summary(self) -> str:
        """The number of draws, their mean balance, and any warnings."""
        run = self._record[0]
        lines = [
            f"{counted(len(self), 'draw')} for {counted(len(run.donors), 'recipient')} "
            f"by selection {run.step.selection!r}",
            f"A draw's largest standardised gap: {self.classes['gap_after'].mean():.2g} (mean)",
        ]
        return base.summary_text(lines, self.seed, self.warnings)

    def _main_table(self) -> pd.DataFrame:
        return self.variance.reset_index()

    @cached_property
    def _donors(self) -> np.ndarray:
        return np.array([run.donors for run in self._record])
