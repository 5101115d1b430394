"""What a remedy costs, measured against the survey as the user set it up.

Distances are in normal scores over the whole file, because a wider class would shrink Mahalanobis
distances, and a skewed amount would hide a donor ten times the size of a small recipient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._engine.records import Calibrated
from bknn_opt._engine.strain import strains_in
from bknn_opt._survey.build import rebuilt
from bknn_opt._survey.survey import Survey
from bknn_opt._survey.values import value_options

_NEGLIGIBLE = 1e-12  # a probability
_NO_GAP = 1e-6
_WORTH_SHOWING = 0.4  # of a large shift


class Cost(NamedTuple):
    k: int
    typical_distance: float  # the median over recipients of the mean under ψ
    worst_distance: float
    typical_nearest: float
    worst_nearest: float
    gap: float
    variable: int | None  # the balancing column of that gap
    overall_gap: float
    other_classes: float  # the share of recipients whose donor comes from another class
    left_out: int  # recipients that the user must treat by hand
    shift: float  # the largest that balance brings on other recipients, as a share of their values
    shifted: int  # how many recipients bear such a shift
    strain: float  # the gravest shift, where 1 is the least that gives a warning

    def harm(self, recipients: int) -> float:
        """One figure to rank by. An overall gap weighs most, as its bias does not average out."""
        by_hand = 0.3 + self.left_out / recipients if self.left_out else 0.0
        distance = self.typical_distance + self.worst_distance / 5
        bias = 0.3 + 20 * self.overall_gap if self.overall_gap else 0.0
        # A shift keeps the total, so a small one matters little.
        strain = 0.7 * self.strain**2 * self.shifted / recipients
        return bias + self.gap / 4 + distance + self.other_classes / 2 + by_hand + strain


def cost_of(before: Survey, trial: Calibrated, own_variables: bool = False) -> Cost:
    """It is measured on the user's variables, or on the trial's if those have missing values."""
    after = trial.survey
    records = trial.records
    reference = after if own_variables else before
    if value_options(before.step) != value_options(after.step):
        # So that a variable which is no longer balanced shows its gap.
        reference = rebuilt(before, before.step.but(**value_options(after.step)))
    n = len(before.roles.d)
    nothing = np.zeros(0, np.int64)
    cells = [(nothing, nothing, np.zeros(0), nothing)]
    for each in records:
        # The nearest donor always counts, so that every recipient appears.
        j, c = np.nonzero((each.psi > _NEGLIGIBLE) | (np.arange(each.k) == 0))
        recipients = each.group.recipients[j]
        donors = each.group.rows[each.donors[j, c]]
        cells.append((recipients, donors, each.psi[j, c], c))
    own, donor, psi, place = (np.concatenate(parts) for parts in zip(*cells, strict=True))
    served = own[place == 0]
    distance = _distances(reference, own, donor)
    least = np.full(n, np.inf)
    np.minimum.at(least, own, distance)
    mean = np.bincount(own, psi * distance, n)[served]
    nearest = least[served]
    class_of = np.full(n, -1)
    for index, group in enumerate(before.classes):
        class_of[group.rows[: len(group.rows) - group.borrowed]] = index
    crossing = float(psi[class_of[own] != class_of[donor]].sum() / max(len(served), 1))
    gaps, overall = _gaps(reference, own, donor, psi)
    typical_distance, worst_distance = _median_and_max(mean)
    typical_nearest, worst_nearest = _median_and_max(nearest)
    strains = strains_in(trial, _WORTH_SHOWING)
    return Cost(
        max((each.k for each in records), default=0),
        typical_distance,
        worst_distance,
        typical_nearest,
        worst_nearest,
        gap=float(gaps.max(initial=0)),
        variable=int(gaps.argmax()) if gaps.any() and not own_variables else None,
        overall_gap=float(overall.max(initial=0)),
        other_classes=crossing,
        left_out=len(before.recipients) - len(served),
        shift=max((each.shift for each in strains), key=abs, default=0.0),
        strain=max((each.size for each in strains), default=0.0),
        shifted=len(set().union(*(each.others.tolist() for each in strains))),
    )


def _median_and_max(values: np.ndarray) -> tuple[float, float]:
    if not len(values):
        return 0.0, 0.0
    return float(np.median(values)), float(values.max())


def _distances(survey: Survey, own: np.ndarray, donor: np.ndarray) -> np.ndarray:
    """The root mean square over the variables; two different levels are √2 apart."""
    from scipy.special import ndtri

    squares = np.zeros(len(own))
    seen = np.zeros(len(own))
    for variable in survey.matching.variables:
        values = variable.values
        if variable.levels is None:
            known = ~np.isnan(values) & survey.roles.scope
            _, kind, counts = np.unique(values[known], return_inverse=True, return_counts=True)
            values = np.full(len(values), np.nan)
            values[known] = ndtri((counts.cumsum() - counts / 2) / known.sum())[kind]
        square = (values[own] - values[donor]) ** 2
        squares += np.nan_to_num(square if variable.levels is None else 2 * np.sign(square))
        seen += ~np.isnan(square)
    return np.sqrt(squares / np.maximum(seen, 1))


def _gaps(survey: Survey, own: np.ndarray, donor: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """For each balancing column, the largest standardised gap in a class and the overall one."""
    balancing = survey.balancing
    found = np.zeros((2, len(balancing.columns)))
    if not balancing.columns:
        return found
    recipients = survey.recipients
    sizes = [len(each.recipients) for each in survey.active]
    group = np.zeros(len(survey.roles.d), np.int64)
    group[recipients] = np.repeat(np.arange(len(sizes)), sizes)
    units = np.array([each.problem.scale / each.problem.d.sum() for each in survey.active])
    sources = [(each, code) for each in balancing.variables for code in range(each.width)]
    for s, column in enumerate(balancing.columns):
        variable, code = sources[s]
        x = variable.values
        if variable.levels is not None:
            x = np.where(np.isnan(x), np.nan, x == code)
        weights = balancing.weights * survey.roles.lacking(column.target)
        change = np.nan_to_num(x[donor] - x[own]) * psi * weights[own]
        by_class = np.bincount(group[own], change, len(units))
        found[:, s] = np.abs(by_class * units[:, s]).max(), abs(by_class.sum())
    found[1] *= survey.overall_scale() / balancing.weights[recipients].sum()
    return np.where(found > _NO_GAP, found, 0.0)
