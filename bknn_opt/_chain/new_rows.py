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

from bknn_opt._chain.chain import Chain, ChainStep
from bknn_opt._chain.donor_step import DonorsAndFits, DonorStep
from bknn_opt._chain.groups import with_new_rows
from bknn_opt._chain.planning import Planned, plan_for_new_rows
from bknn_opt._chain.questionnaire import to_fill
from bknn_opt._chain.relations import ChainRules
from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._compute.random import substream
from bknn_opt._engine.records import Run, Runs
from bknn_opt._prediction.features import Features
from bknn_opt._prediction.missing import NormalModel
from bknn_opt._rules.syntax import columns_in
from bknn_opt._step import Step, columns_of, conditions_of, predicts, without_defaults
from bknn_opt._survey.build import InChain, survey_of
from bknn_opt._survey.predicted import Fit
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import Columns, as_days, as_numbers
from bknn_opt._table.ledger import Entry
from bknn_opt._table.stacking import refuse_absent, stacked


@dataclass(frozen=True)
class NewRows:
    """A chain for new rows, ready to run."""

    table: Columns  # the new rows, and then the completed ones
    planned: Planned
    steps: list[ChainStep]
    rules: ChainRules


class FittedChain:
    """A chain that has run. What it did not need itself, it fits once, from its own rows."""

    def __init__(self, chain: Chain, planned: Planned) -> None:
        self.encodings = dict(chain.encodings)  # later fits may add predictors
        self._chain = chain
        self._planned = planned
        self._kept: dict[Hashable, DonorsAndFits] = {}

    def fit_all(self) -> None:
        """Leave nothing to be fitted later for the chain's own steps."""
        for number, (link, result) in enumerate(self._chain.links):
            if link.step and isinstance(result, Runs):
                self._kept_by(number, link.step, result.first)

    def on(self, new: Columns, changes: dict[str, Any]) -> NewRows:
        """Only the steps that the `new` rows need, with any `changes` to their options."""
        chain = self._chain
        names = self._columns_used
        n = len(new.data)
        groups = chain.table.groups
        # New rows need no label that was only guessed. Each then is a group by itself.
        for name in set(groups.labels).intersection(groups.guessed).difference(new.data.columns):
            new = new.over(new.data.copy(deep=False))
            new.data[name] = np.nan
        refuse_absent(new, chain.table, names)
        both = stacked(new, chain.table, names)
        notes: list[str] = []
        if groups.labels:
            both, notes = with_new_rows(both, chain.table, chain.rules.shared)

        def again(key: Hashable, step: Step, run: Run | None) -> DonorStep:
            # The rows that were excluded are among the old ones, and are no donors.
            changed = without_defaults(step.but(exclude=(), **changes))
            return DonorStep(changed, self._kept_by(key, step, run))

        steps: list[ChainStep] = []
        if known := self._planned.questionnaire:
            planned = plan_for_new_rows(known, both, n)
            runs = {each.first.step.target: each.first for each in chain.draws}
            steps += [again(step.target, step, runs.get(step.target)) for step in planned.steps]
        else:
            planned = Planned([], guessed_rules=self._planned.guessed_rules)
            for number, (link, result) in enumerate(chain.links):
                if not any(to_fill(both, name)[:n].any() for name in link.target):
                    continue
                if link.step and isinstance(result, Runs):
                    steps.append(again(number, link.step, result.first))
                else:  # it draws no donors, so it has nothing to keep
                    steps.append(link)
        planned = replace(planned, steps=[each.step for each in steps if each.step], notes=notes)
        table = stacked(new, self._completed, names).grouped(both.grouping)
        # One of the user's steps says where its rules hold, even if no new row needs it.
        ruling = planned.steps if known else [step.but(exclude=()) for step in chain.steps]
        shared = chain.rules.shared.but(exclude=())
        rules = ChainRules(table, ruling, shared, planned.guessed_rules)
        return NewRows(table, planned, steps, rules)

    def from_respondents(self, entry: Entry, new_rows: int) -> Entry:
        """An entry of new rows, with each donor traced to the member of its unit that answered."""
        source = np.arange(new_rows + len(self._chain.table.data))
        for _, first in self._chain.ledger:
            if first.how == "shared" and first.column == entry.column:
                source[new_rows + first.rows] = new_rows + first.donors
        return replace(entry, donors=source[entry.donors])

    def seed_for(self, new: Columns) -> int:
        """The same for the same rows. Small batches would otherwise all get the same luck."""
        present = [name for name in self._columns_used if name in new.data.columns]
        digests = (_digest(new.get(name, "a column")) for name in present)
        return substream(self._chain.seed, *digests) % 2**53

    @cached_property
    def _completed(self) -> Columns:
        return self._chain.table.over(self._chain.completed())

    @cached_property
    def _columns_used(self) -> list[Hashable]:
        """In the table's order. The id is no part of the steps."""
        columns = self._chain.table.data.columns
        steps = list(self._chain.steps)
        used = {name for link, _ in self._chain.links for name in link.target}
        groups = self._chain.table.groups
        used.update(groups.columns, (each.column for each in groups.fixed or ()))
        if known := self._planned.questionnaire:
            conditions = known.found("applies", "guessed")
            used.update(known.usable, *(columns_in(text, columns) for text in conditions.values()))
            used.update(each.column for each in known.findings if each.kind == "applies")
            steps.append(known.shared)
        used.update(*(columns_in(rule, columns, "rule") for rule in self._chain.rules.guessed))
        for step in steps:
            used.update(name for name, option in columns_of(step) if option != "id")
            used.update(*(columns_in(text, columns, kind) for text, kind in conditions_of(step)))
        return [name for name in columns if name in used]

    def _kept_by(self, key: Hashable, step: Step, run: Run | None) -> DonorsAndFits:
        """`run` is the step's in the chain, if it had one. Of several rounds it is the first."""
        if key in self._kept:
            return self._kept[key]
        chain = self._chain
        if run is None:
            observed = np.column_stack([~chain.table.missing(name) for name in step.target])
            survey = self._survey_of(step, observed)
        else:
            survey = run.survey
        responds = survey.roles.responds
        reserve = survey.related.reserve if survey.related else np.zeros_like(responds)
        donors, reserve = (
            survey.units.at_members(each) if survey.units else each for each in (responds, reserve)
        )
        if chain.table.grouping and step.unit is None:
            # What a group predicts depends on the recipients, so it is fitted for each batch.
            observed = np.column_stack([~chain.table.missing(name) for name in step.target])
            self._kept[key] = DonorsAndFits(donors & observed, reserve & observed, {})
            return self._kept[key]
        fits = dict(_fits_of(survey))
        # Some target had no recipient. If it has no donor either, it was wholly deduced.
        if predicts(step) and len(fits) < len(step.target) and donors.any(axis=0).all():
            fits = dict(_fits_of(self._survey_of(step, donors))) | fits
        self._kept[key] = DonorsAndFits(donors, reserve, fits)
        return self._kept[key]

    def _survey_of(self, step: Step, cells: np.ndarray) -> Survey:
        """Of some `cells` (N, targets) of the completed table, with a fit for each target."""
        chain = self._chain
        table = self._completed
        features = Features(len(table.data), chain.seed, self.encodings)
        DonorStep(step).prepare(table, features, ())
        for name, included in zip(step.target, cells.T, strict=True):
            table = table.withholding(name, ~included)
        return survey_of(table, step.but(rng=chain.seed), InChain(features, fit_all=True))


def _digest(column: pd.Series) -> int:
    """A number that depends on a column's values, and not on the type that holds them."""
    values = column.dropna()
    for numbers in (as_numbers(values), as_days(values)):
        if numbers is not None:
            return int(pd.util.hash_array(numbers).sum())
    return int(pd.util.hash_array(values.astype(str).to_numpy(object)).sum())


def _fits_of(survey: Survey) -> Iterable[tuple[int, Fit]]:
    """Each with a model for missing predictors, which new rows may need even if no old one did."""
    for t, fit in survey.matching.fits.items():
        if fit.missing is None:
            assert survey.matching.features is not None
            matrix = survey.matching.features.matrix(fit.predictors, survey.roles.in_fit[:, t])
            with single_threaded_blas():
                model = NormalModel.fit(matrix, survey.roles.lacks[matrix.rows, t])
            fit = replace(fit, missing=model._replace(rates=np.zeros_like(model.rates)))
        yield t, fit
