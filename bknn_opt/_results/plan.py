"""Step one's result: the donor probabilities."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._checks import whole_number
from bknn_opt._engine import run as engine
from bknn_opt._engine.records import Calibrated
from bknn_opt._messages import notices, summaries
from bknn_opt._results import base, tables
from bknn_opt._results.draws import Draws
from bknn_opt._results.imputation import Imputation
from bknn_opt._step import Step, options_in
from bknn_opt._table.ledger import filled
from bknn_opt._wording import counted, free_name, listed
from bknn_opt.errors import BknnWarning


class Plan(base.View[Calibrated]):
    """Each recipient's possible donors and their probabilities ψ. Made by `calibrate`."""

    @property
    def k(self) -> int:
        """The largest k over the classes; 0 if nothing is missing."""
        return max((each.k for each in self._record.records), default=0)

    @property
    def seed(self) -> int:
        """The `rng` that reproduces these neighbour lists."""
        return self._record.survey.seed

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened."""
        survey = self._record.survey
        # An auxiliary that is named like a weight was named on purpose.
        unweighted = notices.of_weights(survey.columns, [survey.step], survey.step.auxiliaries)
        return (*notices.of_plan(self._record), *unweighted)

    @property
    def left_out(self) -> pd.Index:
        """The respondents that cannot donate because they lack an auxiliary."""
        return self._record.survey.names(np.flatnonzero(self._record.survey.left_out))

    @cached_property
    def classes(self) -> pd.DataFrame:
        """A row per class: `rows`, `recipients`, `donors`, `k`, `status`, `solver`, `iterations`,
        `boundary`, and the largest standardised gap under ψ, `std_gap`.

        The status is "feasible", "relaxed", "knn", "complete" where nothing is missing, or
        "overall" where a class's gap is offset by the others'. The solver is the one that found ψ,
        which is another than the one asked for if that one stalled.
        """
        found = {
            r.group.key: (
                *(r.k, r.status, r.solution.solver),
                *(r.solution.iterations, r.solution.boundary, r.gaps.max(initial=0)),
            )
            for r in self._record.records
        }
        complete = (0, "complete", None, 0, False, 0.0)
        names = ["k", "status", "solver", "iterations", "boundary", "std_gap"]
        details = [found.get(group.key, complete) for group in self._record.survey.classes]
        return tables.class_sizes(self._record.survey).join(pd.DataFrame(details, columns=names))

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        """A row per recipient and neighbour, nearest first: `recipient`, `donor`, `probability`,
        `distance`, `class`, and their places in the data, `recipient_row` and `donor_row`."""
        return tables.pairs(self._record.survey, self._record.records)

    def fractional(self) -> pd.DataFrame:
        """Fractional imputation: the data with each recipient repeated for each possible donor.

        Adds `donor`, `fraction` (ψ; 1 for a respondent) and `fractional_weight` (d·ψ), numbered if
        the data have these names. Its totals are the mean of all draws, so they have no imputation
        variance. Rows outside `where` are left out.
        """
        survey, pairs = self._record.survey, self.probabilities.query("probability > 0")
        others = np.flatnonzero(survey.scope & ~survey.lacks.any(axis=1))
        rows = np.concatenate([others, pairs["recipient_row"]])
        order = np.argsort(rows, kind="stable")
        rows, donors = rows[order], np.concatenate([others, pairs["donor_row"]])[order]
        fraction = np.concatenate([np.ones(len(others)), pairs["probability"]])[order]
        table = survey.work.data.take(rows)
        for t, name in enumerate(survey.step.target):
            # The donors' rows go at the end, for the entry to copy from.
            cells = np.flatnonzero(survey.lacks[rows, t])
            both = survey.work.get(name, "target").take(np.append(rows, donors[cells]))
            entry = survey.entry(t, rows[cells], donors[cells])
            entry = replace(entry, rows=cells, donors=len(rows) + np.arange(len(cells)))
            table[name] = filled(both.to_frame(name), [entry]).iloc[: len(rows), 0].array
        added = {
            "donor": survey.names(donors).astype(object).where(donors != rows, None),
            "fraction": fraction,
            "fractional_weight": survey.d[rows] * fraction,
        }
        for name, values in added.items():
            table[free_name(name, table.columns)] = values
        return table

    def draw(
        self,
        *,
        selection: str = Step.selection,
        tolerance: float = Step.tolerance,
        landing: str = Step.landing,
        exact_limit: int = Step.exact_limit,
        work_limit: float = Step.work_limit,
        rng: Any = Step.rng,
    ) -> Imputation:
        """Draw one donor for each recipient. The options are those of `impute`."""
        result = self._draws(1, locals())[0]
        base.warn(result.warnings[len(self.warnings) :])
        return result

    def draw_many(
        self,
        n: int,
        *,
        selection: str = Step.selection,
        tolerance: float = Step.tolerance,
        landing: str = Step.landing,
        exact_limit: int = Step.exact_limit,
        work_limit: float = Step.work_limit,
        rng: Any = Step.rng,
    ) -> Draws:
        """Make `n` independent draws in one call. The first is what `draw` gives for that `rng`.

        They are not proper multiple imputations: Rubin's rules understate the variance.
        """
        draws = self._draws(whole_number("n", n), locals())
        base.warn(draws.warnings[len(self.warnings) :])
        return draws

    def summary(self) -> str:
        """The recipients, k, the balance under ψ, and any warnings."""
        whole = self._record.whole
        gap = whole.gaps.max(initial=0) if whole else self.classes["std_gap"].max()
        lines = [
            f"Donor probabilities for {counted(len(self._record.survey.recipients), 'recipient')} "
            f"of {listed(self._record.survey.step.target)}",
            *summaries.describe_plan(self._record.survey, self._record.records),
            f"Balance in expectation, under ψ: largest standardised gap {gap:.2g}"
            + f" overall, and {self.classes['std_gap'].max():.2g} in a class" * bool(whole),
        ]
        return base.summary_text(lines, self.seed, self.warnings)

    def _main_table(self) -> pd.DataFrame:
        return self.classes

    def _draws(self, n: int, arguments: dict[str, Any]) -> Draws:
        step = self._record.survey.step.but(**options_in(arguments))
        return Draws(engine.draw(self._record, step, n), self)
