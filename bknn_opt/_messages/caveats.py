"""The warnings that go with estimates."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from bknn_opt._engine.records import Record, Run
from bknn_opt._messages.naming import named_classes, named_rows
from bknn_opt._step import Step
from bknn_opt._survey.groups import ImputationClass
from bknn_opt._survey.roles import Roles
from bknn_opt._table.columns import MAX_LEVELS, split_by
from bknn_opt._wording import counted, listed
from bknn_opt.errors import BknnWarning, DesignWarning, ImbalanceWarning, IncompleteDataWarning

_FEW_DONORS = 3
_NO_GAP = 1e-6  # a standardised gap under psi that is only the solver's precision


def no_total(names: Sequence[Hashable]) -> str:
    return (
        f"{listed(names)} cannot be estimated: dates, and text with over {MAX_LEVELS} values, have "
        "no total. Convert to numbers or categories before imputing."
    )


def no_quantile(names: Sequence[Hashable]) -> str:
    return f"{listed(names)} cannot be estimated: only numbers have quantiles."


def of_domain(name: Hashable, imputed: np.ndarray, d: np.ndarray) -> Iterator[BknnWarning]:
    rows = imputed & (d > 0)
    if rows.any():
        yield IncompleteDataWarning(
            f"The domain {name!r} was imputed in {counted(rows.sum(), 'row')}, with "
            f"{100 * d[rows].sum() / d.sum():.2g}% of the weight. The standard errors take it as "
            "observed."
        )


def of_replicates(names: Sequence[Hashable], steps: Sequence[Step]) -> Iterator[BknnWarning]:
    predictors = {name for step in steps for name in step.auxiliaries}
    if used := [name for name in names if name in predictors]:
        yield IncompleteDataWarning(
            f"The replicate weights {listed(used, 3)} served as predictors. Put them in ignore."
        )


def of_table(table: pd.DataFrame) -> Iterator[BknnWarning]:
    """Explain undefined ratios, and quantile intervals that lack an end."""
    undefined = table[table["estimate"].isna()]
    if "over" in table and len(undefined):
        yield IncompleteDataWarning(
            f"{undefined['over'].iloc[0]!r} totals zero in the domain "
            f"{listed(undefined['domain'].unique())}, so there is no ratio."
        )
    # A domain with no degrees of freedom has its own warning, `no_interval`.
    open_ended = table[table[["low", "high"]].isna().any(axis=1) & (table["df"] > 0)]
    if "q" in table and len(open_ended):
        yield IncompleteDataWarning(
            f"For q = {listed(open_ended['q'].unique())} in the domain "
            f"{listed(open_ended['domain'].unique())}, the interval reaches beyond the data, so "
            "that end is empty. The sample is too small for this quantile."
        )


def of_unserved(name: Hashable, runs: Sequence[Run], asked: np.ndarray) -> Iterator[BknnWarning]:
    """`asked` (N,) are the rows that the column is estimated over."""
    unserved = [each for run in runs for each in run.survey.unserved]
    rows = np.array([row for each in unserved for row in each.rows], int)
    rows = np.unique(rows[~asked[rows]])
    if len(rows):
        yield IncompleteDataWarning(
            f"The estimates of {name!r} leave out {named_rows(runs[0].survey, rows)}, for which "
            "there was no donor. Loosen the rule or the cap, or fill them yourself."
        )


def of_target(run: Run, t: int) -> Iterator[BknnWarning]:
    """Warn where target number `t` had too few donors, or was imputed without balance."""
    survey = run.survey
    name = run.step.target[t]
    lacks = survey.roles.lacks[:, t]
    records = [each for each in run.records if lacks[each.group.recipients].any()]

    def recipients(some: Sequence[Record]) -> str:
        groups = [each.group for each in some]
        rows = np.concatenate([group.recipients for group in groups])
        return named_rows(survey, rows[lacks[rows]]) + named_classes(survey, groups)

    if few := [each for each in records if _has_few_donors(survey.roles, each.group, t)]:
        yield IncompleteDataWarning(
            f"With fewer than {_FEW_DONORS} donors of {name!r} for {recipients(few)}, the error "
            "due to nonresponse cannot be measured, so the standard errors may be too small. Merge "
            "classes, impute this target alone, or report it without an interval."
        )
    own = [column.target == name for column in survey.balancing.columns]
    infeasible = [each for each in records if each.status in ("relaxed", "knn")]
    if unbalanced := [each for each in infeasible if (each.gaps[own] > _NO_GAP).any()]:
        yield ImbalanceWarning(
            f"{name!r} was imputed without balance for {recipients(unbalanced)}. Its standard "
            "errors and intervals ignore the remaining bias, and can be far from the truth. Run "
            "diagnose for ways to reach balance."
        )


def _has_few_donors(roles: Roles, group: ImputationClass, t: int) -> bool:
    lacks = roles.lacks[group.recipients]
    lacks = lacks[lacks[:, t]]
    is_donor = np.zeros(len(group.rows), np.bool_)
    for same_pattern in split_by(lacks):
        is_donor |= roles.may_donate(group.rows, lacks[same_pattern[0]])
        if is_donor.sum() >= _FEW_DONORS:
            return False
    return True


def cluster_taken(label: Hashable) -> str:
    return (
        f"The clusters are the groups of {label!r}. To confirm or change that, name the clusters. "
        "For none, give --clusters '', or in Python clusters=[]."
    )


def of_default_cluster(label: Hashable, taken: bool) -> BknnWarning:
    if taken:
        return DesignWarning(cluster_taken(label))
    return DesignWarning(
        f"The groups of {label!r} were guessed, and do not suit the design, so they are "
        "not taken as clusters. If they were sampled whole, name them as the clusters."
    )


def no_interval(name: Hashable, which: str, rows: str, unit: str) -> BknnWarning:
    return IncompleteDataWarning(
        f"{name!r} has no interval{which}: {rows}. A domain that lies in one {unit} of each "
        "sampled stratum that it touches has 0 degrees of freedom. Use a larger domain, or merge "
        "strata."
    )
