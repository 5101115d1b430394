"""Fill other rows from the fits and the donors that a chain has kept.

The new rows go in front of the completed table, and the steps run again on both. There the new
rows only receive, the old ones only give, and each prediction comes from the fit that was kept.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._chain.chain import Chain
from bknn_opt._chain.donor_step import DonorStep, Kept
from bknn_opt._chain.planning import Planned, plan_for_new_rows, to_fill
from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._compute.random import substream
from bknn_opt._engine.records import Run
from bknn_opt._prediction.features import Features
from bknn_opt._prediction.missing import NormalModel
from bknn_opt._rules.syntax import columns_in
from bknn_opt._step import Step, columns_of, conditions_of, predicts, without_defaults
from bknn_opt._survey.build import InChain, survey_of
from bknn_opt._survey.predicted import Fit
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import Columns
from bknn_opt._table.stacking import refuse_absent, stacked


@dataclass(frozen=True)
class NewRows:
    """A chain for new rows, ready to run."""

    table: Columns  # the new rows, and then the completed ones
    planned: Planned
    steps: list[DonorStep]


class FittedChain:
    """A chain that has run. What it did not need itself, it fits once, from its own rows."""

    def __init__(self, chain: Chain, planned: Planned) -> None:
        self._chain = chain
        self._planned = planned
        self._kept: dict[Hashable, Kept] = {}

    def fit_all(self) -> None:
        """Leave nothing to be fitted later for the chain's own steps."""
        for number, run in enumerate(self._chain.runs):
            self._kept_by(number, self._chain.steps[number], run)

    def on(self, new: Columns, changes: dict[str, Any]) -> NewRows:
        """Only the steps that the `new` rows need, with any `changes` to their options."""
        chain = self._chain
        names = self._columns_used
        refuse_absent(new, chain.table, names)
        both = stacked(new, chain.table, names)
        n = len(new.data)
        if known := self._planned.questionnaire:
            planned = plan_for_new_rows(known, both, n)
            runs = {run.step.target: run for run in chain.runs}
            kept = [self._kept_by(s.target, s, runs.get(s.target)) for s in planned.steps]
        else:
            needed = [
                number
                for number, step in enumerate(chain.steps)
                if any(to_fill(both, name)[:n].any() for name in step.target)
            ]
            planned = Planned([chain.steps[number] for number in needed])
            kept = [self._kept_by(s, chain.steps[s], chain.runs[s]) for s in needed]
        # The rows that were excluded are among the old ones, and are no donors.
        steps = [without_defaults(step.but(exclude=(), **changes)) for step in planned.steps]
        return NewRows(
            stacked(new, self._completed, names),
            replace(planned, steps=steps),
            [DonorStep(*pair) for pair in zip(steps, kept, strict=True)],
        )

    def seed_for(self, new: Columns) -> int:
        """The same for the same rows. Small batches would otherwise all get the same luck."""
        present = [name for name in self._columns_used if name in new.data.columns]
        hashes = (pd.util.hash_pandas_object(new.get(n, "a column"), index=False) for n in present)
        return substream(self._chain.seed, *(int(each.sum()) for each in hashes)) % 2**53

    @cached_property
    def _completed(self) -> Columns:
        return self._chain.table.over(self._chain.completed())

    @cached_property
    def _columns_used(self) -> list[Hashable]:
        """In the table's order. The id is no part of the steps."""
        columns = self._chain.table.data.columns
        steps = list(self._chain.steps)
        used: set[Hashable] = set()
        if known := self._planned.questionnaire:
            conditions = known.found("applies", "guessed")
            used.update(known.usable, *(columns_in(text, columns) for text in conditions.values()))
            used.update(each.column for each in known.findings if each.kind == "applies")
            steps.append(known.shared)
        for step in steps:
            used.update(name for name, option in columns_of(step) if option != "id")
            used.update(*(columns_in(text, columns, kind) for text, kind in conditions_of(step)))
        return [name for name in columns if name in used]

    def _kept_by(self, key: Hashable, step: Step, run: Run | None) -> Kept:
        """`run` is the step's in the chain, if it had one."""
        if key in self._kept:
            return self._kept[key]
        chain = self._chain
        if run is None:
            observed = np.column_stack([~chain.table.missing(name) for name in step.target])
            survey = self._survey_of(step, observed)
        else:
            survey = run.survey
        responds = survey.roles.responds
        donors = survey.units.at_members(responds) if survey.units else responds
        fits = dict(_fits_of(survey))
        if predicts(step) and len(fits) < len(step.target):  # some target had no recipient
            fits = dict(_fits_of(self._survey_of(step, donors))) | fits
        self._kept[key] = Kept(donors, fits)
        return self._kept[key]

    def _survey_of(self, step: Step, cells: np.ndarray) -> Survey:
        """Of some `cells` (N, targets) of the completed table, with a fit for each target."""
        chain = self._chain
        table = self._completed
        features = Features(len(table.data), chain.seed, chain.encodings)
        DonorStep(step).prepare(table, features, ())
        for name, included in zip(step.target, cells.T, strict=True):
            table = table.withholding(name, ~included)
        return survey_of(table, step.but(rng=chain.seed), InChain(features, fit_all=True))


def _fits_of(survey: Survey) -> Iterable[tuple[int, Fit]]:
    """Each with a model for missing predictors, which new rows may need even if no old one did."""
    for t, fit in survey.matching.fits.items():
        if fit.missing is None:
            assert survey.matching.features is not None
            matrix = survey.matching.features.matrix(fit.predictors, survey.roles.asked[:, t])
            with single_threaded_blas():
                model = NormalModel.fit(matrix, survey.roles.lacks[matrix.rows, t])
            fit = replace(fit, missing=model._replace(rates=np.zeros_like(model.rates)))
        yield t, fit
