"""The public functions. Data go one way: table → problems → k and psi → donors → result."""

from __future__ import annotations

import time
from collections.abc import Hashable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._compute.parallel import on_workers
from bknn_opt._feasibility.assess import assess
from bknn_opt._feasibility.calibrate import calibrate as calibrate_class
from bknn_opt._probabilities import SOLVERS, kl_divergence
from bknn_opt._remedies import find_remedies
from bknn_opt._results.base import warn
from bknn_opt._results.diagnosis import Diagnosis
from bknn_opt._results.imputation import Imputation, Names
from bknn_opt._results.plan import Plan
from bknn_opt._results.verdicts import error_message
from bknn_opt._survey.build import build_survey
from bknn_opt._survey.options import Options, draw_settings
from bknn_opt._survey.survey import Survey
from bknn_opt.errors import InfeasibleError


def impute(
    data: pd.DataFrame,
    target: Names,
    auxiliaries: Names,
    *,
    weights: Hashable | None = None,
    classes: Names | None = None,
    merge: Sequence[Sequence[Hashable]] = (),
    id: Hashable | None = None,
    where: str | None = None,
    exclude: Sequence[Hashable] = (),
    rules: str | Sequence[str] = (),
    balance_on: Names | None = None,
    k: int | str = "auto",
    max_k: int = 100,
    solver: str = "newton",
    on_infeasible: str = "raise",
    selection: str = "auto",
    tolerance: float = 1e-3,
    landing: str = "lp",
    exact_limit: int = 30,
    work_limit: float = 2.0,
    n_jobs: int | None = None,
    rng: Any = None,
) -> Imputation:
    """Fill the gaps in `target` from similar respondents, keeping the auxiliaries' totals.

    Args:
        data: The survey. It is never modified.
        target: Column(s) to fill, of any dtype. One donor fills all of a row's gaps.
        auxiliaries: Numeric or categorical column(s) that define distance and are balanced.
        weights: Column of design weights.
        classes: Column(s) of imputation classes. Donors and balance stay inside a class.
        merge: Groups of class labels to treat as one class, such as `[["a", "b"]]`.
        id: Column that names the rows in results; otherwise the index does.
        where: A condition such as `"age >= 16"`. Other rows neither give nor receive.
        exclude: Names of rows that neither give nor receive.
        rules: Conditions on the completed record, such as `"wages <= turnover"`.
        balance_on: Column(s) to balance, if not the auxiliaries.
        k: Neighbours for each recipient, capped at the donors available. `"auto"` takes, in each
            class, the smallest feasible k that meets the paper's bound k ≥ (n_m + q)/n_m.
        max_k: Where the search for k stops.
        solver: `"newton"`, `"raking"` (the paper's algorithm) or `"cvxpy"`. All give the same ψ.
        on_infeasible: `"raise"`, `"relax"` (the closest attainable balance, always found by
            Newton's method) or `"knn"` (equal probabilities).
        selection: `"cube"` follows ψ exactly and balances up to rounding. `"exact"` then changes
            as few donors as it can to meet `tolerance`. `"auto"` does so only in small classes,
            and only if it can meet it. `"independent"` does not balance the draw.
        tolerance: The standardised gap that exact selection aims for; 0 asks for equality.
        landing: How the cube ends: `"lp"` (the best lottery) or `"drop"` (dropping variables).
        exact_limit: The most recipients that a class may have for `"auto"` to repair it.
        work_limit: CP-SAT's deterministic time, roughly in seconds, for each program it solves.
            `"auto"` gets a tenth of it.
        n_jobs: Workers that share the classes, through joblib.
        rng: Anything that `numpy.random.default_rng` takes. A seed gives one result, whatever
            the number of threads or workers.

    Raises:
        InputError: The data or an option cannot be used.
        InfeasibleError: Balance is out of reach; `.diagnosis` has the proof and the remedies.
        SolverError: A solver stalled, which says nothing about feasibility.
    """
    options = Options.given(locals())
    settings = draw_settings(selection, tolerance, landing, exact_limit, work_limit)
    result = plan_for(build_survey(data, options), rng)._draws(1, settings, options.rng)[0]
    warn(result.warnings)
    return result


def calibrate(
    data: pd.DataFrame,
    target: Names,
    auxiliaries: Names,
    *,
    weights: Hashable | None = None,
    classes: Names | None = None,
    merge: Sequence[Sequence[Hashable]] = (),
    id: Hashable | None = None,
    where: str | None = None,
    exclude: Sequence[Hashable] = (),
    rules: str | Sequence[str] = (),
    balance_on: Names | None = None,
    k: int | str = "auto",
    max_k: int = 100,
    solver: str = "newton",
    on_infeasible: str = "raise",
    n_jobs: int | None = None,
    rng: Any = None,
) -> Plan:
    """Find the donor probabilities ψ, to draw from later. Options and errors are `impute`'s."""
    plan = plan_for(build_survey(data, Options.given(locals())), rng)
    warn(plan.warnings)
    return plan


def diagnose(
    data: pd.DataFrame,
    target: Names,
    auxiliaries: Names,
    *,
    weights: Hashable | None = None,
    classes: Names | None = None,
    merge: Sequence[Sequence[Hashable]] = (),
    id: Hashable | None = None,
    where: str | None = None,
    exclude: Sequence[Hashable] = (),
    rules: str | Sequence[str] = (),
    balance_on: Names | None = None,
    k: int | str = "auto",
    max_k: int = 100,
    solver: str = "newton",
    on_infeasible: str = "raise",
    n_jobs: int | None = None,
    rng: Any = None,
) -> Diagnosis:
    """Say whether balance is feasible and, if not, why. The options are `impute`'s.

    Infeasibility is a result here, never an error. `solver` and `on_infeasible` change no verdict,
    but the remedies are tried with them.
    """
    return _diagnosis(build_survey(data, Options.given(locals())), rng)


def cross_check(
    data: pd.DataFrame, target: Names, auxiliaries: Names, **options: Any
) -> pd.DataFrame:
    """Solve for ψ with all three solvers on the same neighbours. The options are `calibrate`'s.

    Returns:
        A row per class and `solver`: `k`, `status`, `iterations`, `seconds`, `kl` (the objective
        for each unit of weight), the largest standardised `gap`, and `max_difference` in ψ from
        the first solver that converged.
    """
    import cvxpy  # noqa: F401  (so that its import is not timed)

    rows = []
    for group, problem, each in calibrate(data, target, auxiliaries, **options)._parts():
        cells, reference = problem.cells(each.donors), None
        for name, solve in SOLVERS.items():
            start = time.perf_counter()
            solution = solve(cells)
            seconds, psi, figures = time.perf_counter() - start, solution.psi, [np.nan] * 3
            if psi is not None:
                reference = psi if reference is None else reference
                gap = np.abs(cells.gap(psi)).max(initial=0)
                figures = [kl_divergence(cells, psi), gap, np.abs(psi - reference).max()]
            progress = solution.status, solution.iterations, seconds
            rows.append((group.label, name, each.k, *progress, *figures))
    columns = ["class", "solver", "k", "status", "iterations", "seconds", "kl", "gap"]
    return pd.DataFrame(rows, columns=[*columns, "max_difference"])


def plan_for(survey: Survey, rng: Any) -> Plan:
    """`rng` is the user's own argument: remedies name the seed unless it was one."""
    request = survey.options.request
    work = [(problem, survey.tie_seed(group), request) for group, problem in survey.active]
    found = on_workers(calibrate_class, work, survey.options.n_jobs, "Calibrating classes")
    calibrations = tuple(each for each in found if each is not None)
    if len(calibrations) < len(found):
        diagnosis = _diagnosis(survey, rng)
        raise InfeasibleError(error_message(diagnosis), diagnosis)
    return Plan(survey, calibrations)


def _diagnosis(survey: Survey, rng: Any) -> Diagnosis:
    request = survey.options.request
    work = [
        (problem, survey.tie_seed(group), request, survey.variables)
        for group, problem in survey.active
    ]
    found = tuple(on_workers(assess, work, survey.options.n_jobs, "Diagnosing classes"))
    return Diagnosis(
        survey, found, partial(find_remedies, survey, found, isinstance(rng, Integral))
    )
