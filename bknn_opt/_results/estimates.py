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
from bknn_opt._survey.survey import Survey, SurveyClass
from bknn_opt._variance.domain import Domain
from bknn_opt._variance.intervals import Spread, measure
from bknn_opt._variance.linearised import Gifts, carried_weights, linearise
from bknn_opt._variance.prediction import predict
from bknn_opt._wording import counted, free_name, label_text, listed
from bknn_opt.errors import BknnWarning, ImbalanceWarning, IncompleteDataWarning, InputError

_COLUMNS = ["target", "level", "domain", "estimate", "se", "low", "high", "naive_se"]
_FEW_DONORS = 3
_NO_GAP = 1e-6  # a standardised gap under psi that is only the solver's precision
_NO_TOTAL = (
    f"cannot be estimated: dates, and text with over {MAX_LEVELS} values, have no total. "
    "Convert to numbers or categories before imputing."
)


class _Line(NamedTuple):
    """The estimates of one target in one domain, a level at a time."""

    target: Hashable
    domain: Any
    own: np.ndarray  # (N,) the weights, 0 outside the domain
    carried: np.ndarray  # (N,) the same, with the recipients' at their donors
    imputed_share: float
    levels: Iterator[tuple[Any, Spread]]


class _Fit(NamedTuple):
    levels: list[Any]
    y: np.ndarray  # (N, levels) completed, 0 where the target is not asked
    binary: bool
    gifts: Gifts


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
        self._fitted: dict[int, _Fit] = {}

    def table(
        self, statistic: str, strata: Any, clusters: Any, fpc: Any, by: Any, level: float
    ) -> pd.DataFrame:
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
        rows = []
        unmeasured: dict[Hashable, list[tuple[Any, np.ndarray]]] = {}
        for line in self._lines(statistic, by):
            domain = Domain(design, line.own, line.carried)
            for name, spread in line.levels:
                *errors, df = measure(domain, spread, float(level))
                labels = line.target, name, line.domain
                rows.append((*labels, spread.estimate, *errors, line.imputed_share, df))
            if not domain.measurable:
                unmeasured.setdefault(line.target, []).append((line.domain, domain.rows))
        base.warn(self._without_interval(unmeasured, several("by", by), clusters))
        return pd.DataFrame(rows, columns=[*_COLUMNS, "imputed_share", "df"])

    def linearised(self, statistic: str, by: Any) -> pd.DataFrame:
        columns: dict[str, np.ndarray] = {}
        d = np.where(self._d, self._d, 1.0)
        for line in self._lines(statistic, by):
            for level, spread in line.levels:
                parts = ["z", line.target, level, line.domain if several("by", by) else None]
                name = "_".join(label_text(part) for part in parts if part is not None)
                columns[free_name(name, columns)] = spread.weighted / d
        return pd.DataFrame(columns, index=self._survey.data.index)

    def _lines(self, statistic: str, by: Any) -> Iterator[_Line]:
        mean = one_of("statistic", statistic, ("total", "mean")) == "mean"
        survey, names = self._survey, self._survey.options.target
        domain, labels = self._domains(several("by", by))
        targets = [t for t in range(len(names)) if self._has_total(t)]
        if not targets:
            raise InputError(f"{listed(names)} {_NO_TOTAL}")
        base.warn(self._caveats(targets))
        for t in targets:
            fit = self._fit(t)
            for number, label in enumerate(labels):
                inside = (domain == number) & survey.asked[:, t]
                if inside.any():
                    own = self._d * inside
                    share = own[survey.lacks[:, t]].sum() / own.sum()
                    carried, levels = carried_weights(fit.gifts, own), self._levels(fit, own, mean)
                    yield _Line(names[t], label, own, carried, share, levels)

    def _levels(self, fit: _Fit, own: np.ndarray, mean: bool) -> Iterator[tuple[Any, Spread]]:
        divisor = own.sum() if mean else 1.0
        for outcome, (level, y) in enumerate(zip(fit.levels, fit.y.T, strict=True)):
            naive = own * y
            weighted, nonresponse = linearise(fit.gifts, outcome, y, self._d, own > 0)
            estimate = naive.sum() / divisor
            centre = estimate * own if mean else 0.0
            arrays = (naive - centre) / divisor, (weighted - centre) / divisor
            yield level, Spread(estimate, mean, fit.binary, *arrays, nonresponse / divisor**2)

    def _domains(self, by: tuple[Hashable, ...]) -> tuple[np.ndarray, list[Any]]:
        for target, lacking in zip(self._survey.options.target, self._survey.lacks.T, strict=True):
            if target in by:
                advice = "These standard errors need domains that are observed. Use another column."
                self._columns.refuse(target, lacking, "was imputed", advice)
        return group_rows(self._columns, by, "by", gaps="(missing)")

    def _has_total(self, t: int) -> bool:
        survey, target = self._survey, self._survey.options.target[t]
        if target in survey.numeric:
            return True
        series = self._columns.get(target, "target")
        return as_days(series) is None and series[survey.holds[:, t]].nunique() <= MAX_LEVELS

    def _caveats(self, targets: list[int]) -> Iterator[BknnWarning]:
        survey, names = self._survey, self._survey.options.target
        if skipped := [name for t, name in enumerate(names) if t not in targets]:
            yield IncompleteDataWarning(f"{listed(skipped)} {_NO_TOTAL}")
        if survey.options.exclude:
            left = counted(len(survey.options.exclude), "excluded row")
            yield IncompleteDataWarning(f"The estimates leave out {left}. Add them by hand.")
        for t in targets:
            parts = [part for part in self._parts if survey.lacks[part[0][0].recipients, t].any()]
            if few := [group for (group, _), *_ in parts if self._donors(group, t) < _FEW_DONORS]:
                yield IncompleteDataWarning(
                    f"With fewer than {_FEW_DONORS} donors of {names[t]!r} for "
                    f"{self._recipients(few, t)}, the error due to nonresponse cannot be measured, "
                    "so the standard errors may be too small. Merge classes, impute this target "
                    "alone, or report it without an interval."
                )
            columns = [column.target == names[t] for column in survey.balance]
            if unbalanced := [
                group
                for (group, problem), each, _ in parts
                if each.status != "feasible" and (each.gaps(problem)[columns] > _NO_GAP).any()
            ]:
                yield ImbalanceWarning(
                    f"{names[t]!r} was imputed without balance for "
                    f"{self._recipients(unbalanced, t)}. Its standard errors and intervals ignore "
                    "the remaining bias, and can be far from the truth. Run diagnose for ways to "
                    "reach balance."
                )

    def _donors(self, group: SurveyClass, t: int) -> int:
        """How many can give target `t`: a donor must hold all that its recipient lacks."""
        survey = self._survey
        lacks, holds = survey.lacks[group.recipients], survey.holds[group.rows]
        gives = np.zeros(len(holds), np.bool_)
        for pattern in np.unique(lacks[lacks[:, t]], axis=0):
            gives |= holds[:, pattern].all(axis=1) & survey.complete[group.rows]
            if gives.sum() >= _FEW_DONORS:
                break
        return int(gives.sum())

    def _recipients(self, groups: list[SurveyClass], t: int) -> str:
        survey, rows = self._survey, np.concatenate([group.recipients for group in groups])
        rows = rows[survey.lacks[rows, t]]
        return base.named_rows(survey, rows) + base.named_classes(survey, groups)

    def _without_interval(
        self,
        unmeasured: dict[Hashable, list[tuple[Any, np.ndarray]]],
        by: tuple[Hashable, ...],
        clusters: Any,
    ) -> Iterator[BknnWarning]:
        unit = "cluster" if several("clusters", clusters) else "row"
        for target, domains in unmeasured.items():
            labels, rows = zip(*domains, strict=True)
            which = f" where {listed(by)} is {listed(labels)}" if by else ""
            yield IncompleteDataWarning(
                f"{target!r} has no interval{which}: "
                f"{base.named_rows(self._survey, np.concatenate(rows))}. A domain that lies in "
                f"one {unit} of each sampled stratum that it touches has 0 degrees of freedom. "
                "Use a larger domain, or merge strata."
            )

    def _fit(self, t: int) -> _Fit:
        if t not in self._fitted:
            levels, y = self._outcomes(t)
            binary = bool(((y == 0) | (y == 1)).all())
            self._fitted[t] = _Fit(levels, y, binary, self._gifts(t, y))
        return self._fitted[t]

    def _outcomes(self, t: int) -> tuple[list[Any], np.ndarray]:
        """The target's levels, and its completed values (N, levels), 0 where it is not asked."""
        survey, target = self._survey, self._survey.options.target[t]
        asked = survey.asked[:, t]
        source = np.where(survey.lacks[:, t], self._source, np.arange(len(asked)))
        if target in survey.numeric:
            return [None], np.where(asked, survey.numeric[target][source], 0.0)[:, None]
        codes, levels = as_levels(self._columns.get(target, "target"), asked)
        return levels, (codes[source, None] == np.arange(len(levels))).astype(float)

    def _gifts(self, t: int, y: np.ndarray) -> Gifts:
        survey, none = self._survey, np.zeros(0, np.int64)
        lacking, gives = survey.lacks[:, t], survey.complete & survey.holds[:, t]
        found = [Gifts(none, none, none, *[np.zeros((0, y.shape[1]))] * 4)]
        for number, ((group, problem), each, selected) in enumerate(self._parts):
            respondents = np.flatnonzero(gives[group.rows])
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
