"""Estimates as tables: a row, or a column of z, for each target, level and domain."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._checks import OptionError, one_of, several
from bknn_opt._engine.records import Run
from bknn_opt._estimation.domain import Domain
from bknn_opt._estimation.intervals import measure
from bknn_opt._estimation.linearised import carried_weights
from bknn_opt._estimation.outcomes import Outcome, has_total, outcome_of
from bknn_opt._estimation.sampling import read_design
from bknn_opt._estimation.statistics import STATISTICS
from bknn_opt._messages import caveats
from bknn_opt._messages.naming import named_rows
from bknn_opt._results.base import warn
from bknn_opt._table.columns import group_rows
from bknn_opt._wording import counted, free_name, label_text, listed
from bknn_opt.errors import IncompleteDataWarning, InputError

_COLUMNS = ["target", "level", "domain", "estimate", "se", "low", "high", "naive_se"]


class Estimates:
    """From one draw. Predictions are made once for each target."""

    def __init__(self, run: Run) -> None:
        self._run, self._survey = run, run.survey
        self._d = np.where(run.survey.scope, run.survey.d, 0.0)
        self._outcomes: dict[int, Outcome] = {}

    def table(
        self, statistic: str, strata: Any, clusters: Any, fpc: Any, by: Any, level: float
    ) -> pd.DataFrame:
        if not isinstance(level, Real) or not 0 < level < 1:
            raise OptionError("level", f"must lie between 0 and 1, such as 0.95, not {level!r}.")
        survey, by, clusters = self._survey, several("by", by), several("clusters", clusters)
        estimate = STATISTICS[one_of("statistic", statistic, STATISTICS)]
        design = read_design(survey.columns, several("strata", strata), clusters, fpc)
        right = 1.0 if statistic == "total" else design.fraction[0]
        if fpc is not None and survey.step.weights is None and (design.fraction != right).any():
            raise InputError(
                f"{fpc!r} says that this is a sample, but it was imputed without weights, so "
                f"the {statistic} would be wrong. Impute with weights."
            )
        rows, unmeasured = [], dict[Hashable, dict[Any, np.ndarray]]()
        for outcome, label, inside in self._domains(by):
            own = self._d * inside
            domain = Domain(design, own, carried_weights(outcome.donations, own))
            share = own[outcome.imputed].sum() / own.sum()
            for place, name in enumerate(outcome.levels):
                spread = estimate(outcome, place, self._d, inside)
                *errors, df = measure(domain, spread, float(level))
                rows.append((outcome.name, name, label, spread.estimate, *errors, share, df))
            if not domain.measurable:
                unmeasured.setdefault(outcome.name, {})[label] = domain.rows
        for name, domains in unmeasured.items():
            which = f" where {listed(by)} is {listed(list(domains))}" if by else ""
            named = named_rows(survey, np.concatenate(list(domains.values())))
            warn([caveats.no_interval(name, which, named, "cluster" if clusters else "row")])
        return pd.DataFrame(rows, columns=[*_COLUMNS, "imputed_share", "df"])

    def linearised(self, statistic: str, by: Any) -> pd.DataFrame:
        estimate, by = STATISTICS[one_of("statistic", statistic, STATISTICS)], several("by", by)
        columns: dict[str, np.ndarray] = {}
        for outcome, label, inside in self._domains(by):
            for place, level in enumerate(outcome.levels):
                parts = ["z", outcome.name, level, label if by else None]
                name = "_".join(label_text(part) for part in parts if part is not None)
                weighted = estimate(outcome, place, self._d, inside).weighted
                columns[free_name(name, columns)] = weighted / np.where(self._d, self._d, 1.0)
        return pd.DataFrame(columns, index=self._survey.data.index)

    def _domains(self, by: tuple[Hashable, ...]) -> Iterator[tuple[Outcome, Any, np.ndarray]]:
        """Each outcome with each domain's label and rows, after the warnings about them."""
        survey, names = self._survey, self._survey.step.target
        for name in (each for each in names if each in by):
            advice = "These standard errors need domains that are observed. Use another column."
            survey.columns.refuse(name, survey.lacking(name), "was imputed", advice)
        domain, labels = group_rows(survey.columns, by, "by", gaps="(missing)")
        if not (targets := [t for t in range(len(names)) if has_total(survey, t)]):
            raise InputError(caveats.no_total(names))
        if skipped := [name for t, name in enumerate(names) if t not in targets]:
            warn([IncompleteDataWarning(caveats.no_total(skipped))])
        if survey.step.exclude:
            left = counted(len(survey.step.exclude), "excluded row")
            warn([IncompleteDataWarning(f"The estimates leave out {left}. Add them by hand.")])
        for t in targets:
            warn(caveats.of_target(self._run, t))
            outcome = self._outcomes[t] = self._outcomes.get(t) or outcome_of(self._run, t)
            for place, label in enumerate(labels):
                if (inside := (domain == place) & outcome.asked).any():
                    yield outcome, label, inside
