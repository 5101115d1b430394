"""Totals and means of the completed data, with standard errors that allow for the imputation."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._compute.random import substream
from bknn_opt._feasibility.calibrate import Calibration
from bknn_opt._problem import at_slots
from bknn_opt._results import base
from bknn_opt._selection.select import Selected
from bknn_opt._survey.columns import MAX_LEVELS, Columns, as_days, as_levels, group_rows
from bknn_opt._survey.design import read_design
from bknn_opt._survey.options import one_of, several
from bknn_opt._survey.survey import Survey
from bknn_opt._variance.linearised import Gifts, linearise
from bknn_opt._variance.prediction import predict
from bknn_opt._wording import counted, free_name, label_text, listed
from bknn_opt.errors import IncompleteDataWarning, InputError

_COLUMNS = ["target", "level", "domain", "estimate", "se", "low", "high", "naive_se"]
_FEW_DONORS = 3
_NO_TOTAL = (
    f"cannot be estimated: dates, and text with over {MAX_LEVELS} values, have no total. "
    "Convert to numbers or categories before imputing."
)


class _Line(NamedTuple):
    """One estimate, with arrays (N,) whose sums vary as it does."""

    target: Hashable
    level: Any
    domain: Any
    estimate: float
    imputed_share: float
    naive: np.ndarray  # d·y
    weighted: np.ndarray  # d·z
    nonresponse: np.ndarray


class Estimator:
    """Estimates from one draw. Predictions are made once for each target."""

    def __init__(
        self,
        survey: Survey,
        calibrations: Sequence[Calibration],
        selected: Sequence[Selected],
        source: np.ndarray,
    ) -> None:
        self._survey, self._source = survey, source
        self._parts = list(zip(survey.active, calibrations, selected, strict=True))
        self._d = np.where(survey.scope, survey.d, 0.0)
        self._columns = Columns(survey.data, survey.options.id)
        self._columns.scope = survey.scope
        self._fitted: dict[Hashable, tuple[list[Any], np.ndarray, Gifts]] = {}

    def table(
        self, statistic: str, strata: Any, clusters: Any, fpc: Any, by: Any, level: float
    ) -> pd.DataFrame:
        from scipy.special import stdtrit

        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        survey = self._survey
        design = read_design(survey, several("strata", strata), several("clusters", clusters), fpc)
        if fpc is not None and survey.options.weights is None:
            right = 1.0 if statistic == "total" else design.fraction[0]
            if (design.fraction != right).any():
                raise InputError(
                    f"{fpc!r} says that this is a sample, but it was imputed without weights, so "
                    f"the {statistic} would be wrong. Impute with weights."
                )
        df = design.degrees_of_freedom
        t, rows = float(stdtrit(max(df, 1), (1 + level) / 2)), []
        for line in self._lines(statistic, by):
            se = np.sqrt(design.variance(line.weighted) + design.restored(line.nonresponse))
            interval = line.estimate - t * se, line.estimate + t * se
            naive = np.sqrt(design.variance(line.naive))
            rows.append((*line[:4], se, *interval, naive, line.imputed_share, df))
        return pd.DataFrame(rows, columns=[*_COLUMNS, "imputed_share", "df"])

    def linearised(self, statistic: str, by: Any) -> pd.DataFrame:
        columns: dict[str, np.ndarray] = {}
        for line in self._lines(statistic, by):
            parts = ["z", line.target, line.level, line.domain if several("by", by) else None]
            name = "_".join(label_text(part) for part in parts if part is not None)
            columns[free_name(name, columns)] = line.weighted / np.where(self._d, self._d, 1.0)
        return pd.DataFrame(columns, index=self._survey.data.index)

    def _lines(self, statistic: str, by: Any) -> Iterator[_Line]:
        mean = one_of("statistic", statistic, ("total", "mean")) == "mean"
        survey, d = self._survey, self._d
        domain, names = self._domains(several("by", by))
        targets = [name for name in survey.options.target if self._has_total(name)]
        if not targets:
            raise InputError(f"{listed(survey.options.target)} {_NO_TOTAL}")
        base.warn(map(IncompleteDataWarning, self._caveats(targets)))
        for target in targets:
            lacking = survey.lacks[:, survey.options.target.index(target)]
            if target not in self._fitted:
                levels, y = self._outcomes(target, lacking)
                self._fitted[target] = levels, y, self._gifts(lacking, y)
            levels, y, gifts = self._fitted[target]
            for number, name in enumerate(names):
                inside = domain == number
                size = d[inside].sum()
                share, divisor = d[inside & lacking].sum() / size, size if mean else 1.0
                for outcome, level in enumerate(levels):
                    naive = d * inside * y[:, outcome]
                    weighted, nonresponse = linearise(gifts, outcome, y[:, outcome], d, inside)
                    estimate = naive.sum() / divisor
                    centre = estimate * d * inside if mean else 0.0
                    naive, weighted = (naive - centre) / divisor, (weighted - centre) / divisor
                    spread = naive, weighted, nonresponse / divisor**2
                    yield _Line(target, level, name, estimate, share, *spread)

    def _domains(self, by: tuple[Hashable, ...]) -> tuple[np.ndarray, list[Any]]:
        for target, lacking in zip(self._survey.options.target, self._survey.lacks.T, strict=True):
            if target in by:
                advice = "These standard errors need domains that are observed. Use another column."
                self._columns.refuse(target, lacking, "was imputed", advice)
        return group_rows(self._columns, by, "by", gaps="(missing)")

    def _has_total(self, target: Hashable) -> bool:
        if target in self._survey.numeric:
            return True
        series = self._columns.get(target, "target")
        return as_days(series) is None and series[self._survey.scope].nunique() <= MAX_LEVELS

    def _caveats(self, targets: list[Hashable]) -> Iterator[str]:
        survey = self._survey
        if skipped := [name for name in survey.options.target if name not in targets]:
            yield f"{listed(skipped)} {_NO_TOTAL}"
        if survey.options.exclude:
            left = counted(len(survey.options.exclude), "excluded row")
            yield f"The estimates leave out {left}. Add them by hand."
        if few := [group for group, _ in survey.active if group.n_donors < _FEW_DONORS]:
            yield (
                f"With fewer than {_FEW_DONORS} donors{base.named_classes(survey, few)}, the error "
                "due to nonresponse cannot be measured, so the standard errors may be too small."
            )

    def _outcomes(self, target: Hashable, lacking: np.ndarray) -> tuple[list[Any], np.ndarray]:
        """The target's levels, and its completed values (N, levels), 0 out of scope."""
        survey = self._survey
        source = np.where(lacking, self._source, np.arange(len(lacking)))
        if target in survey.numeric:
            return [None], np.where(survey.scope, survey.numeric[target][source], 0.0)[:, None]
        codes, levels = as_levels(self._columns.get(target, "target"), survey.scope)
        return levels, (codes[source, None] == np.arange(len(levels))).astype(float)

    def _gifts(self, lacking: np.ndarray, y: np.ndarray) -> Gifts:
        survey, none = self._survey, np.zeros(0, np.int64)
        found = [Gifts(none, none, none, *[np.zeros((0, y.shape[1]))] * 4)]
        for number, ((group, problem), each, selected) in enumerate(self._parts):
            respondents = np.flatnonzero(survey.complete[group.rows] & ~lacking[group.rows])
            everything = set(survey.options.auxiliaries) <= set(survey.options.balanced)
            balanced = everything and each.status == "feasible" and selected.method != "independent"
            # A recipient is predicted from the auxiliaries that it has.
            for columns in dict.fromkeys(pool.columns for pool in problem.pools):
                j = np.concatenate([p.recipients for p in problem.pools if p.columns == columns])
                j = j[lacking[group.recipients[j]]]
                if not len(j):
                    continue
                own, lists = problem.recipients[j], each.donors[j]
                given = at_slots(lists, selected.draw.slots[j])
                rows, values = np.union1d(own, lists[lists >= 0]), y[group.rows]
                m, linear = np.zeros(values.shape), np.zeros(values.shape)
                seed = substream(survey.tie_seed(group), "prediction")
                m[rows], linear[rows] = predict(problem, columns, respondents, rows, values, seed)
                residual = values - m
                square = np.zeros((len(j), y.shape[1]))
                for psi, donor in zip(each.psi[j].T, lists.T, strict=True):
                    square += psi[:, None] * residual[donor] ** 2
                places = (
                    group.rows[own],
                    group.rows[given],
                    np.full(len(j), number if balanced else -1),
                )
                found.append(
                    Gifts(*places, m[own], linear[given] - linear[own], residual[given], square)
                )
        return Gifts(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
