"""The public functions. Data go one way: table → problems → k and psi → donors → result."""

from __future__ import annotations

import time
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._checks import Names
from bknn_opt._engine import run as engine
from bknn_opt._engine.calibrate import solvers_for
from bknn_opt._engine.diagnose import diagnose_all
from bknn_opt._engine.records import Calibrated
from bknn_opt._messages.verdicts import error_message
from bknn_opt._probabilities.solution import kl_divergence
from bknn_opt._results.base import record_of, warn
from bknn_opt._results.diagnosis import Diagnosis
from bknn_opt._results.imputation import Imputation, Plan
from bknn_opt._step import Step, options_in
from bknn_opt._survey.build import build_survey
from bknn_opt._survey.survey import Survey
from bknn_opt.errors import InfeasibleError


def impute(
    data: pd.DataFrame,
    target: Names,
    auxiliaries: Names,
    *,
    weights: Hashable | None = Step.weights,
    classes: Names | None = Step.classes,
    merge: Sequence[Sequence[Hashable]] = Step.merge,
    id: Hashable | None = Step.id,
    where: str | None = Step.where,
    exclude: Sequence[Hashable] = Step.exclude,
    rules: str | Sequence[str] = Step.rules,
    balance_on: Names | None = Step.balance_on,
    distance: Any = Step.distance,
    overall: bool = Step.overall,
    min_donors: int | None = Step.min_donors,
    scale_by: Hashable | None = Step.scale_by,
    parts_of: Hashable | None = Step.parts_of,
    unit: Hashable | None = Step.unit,
    max_uses: int | None = Step.max_uses,
    k: int | str = Step.k,
    max_k: int = Step.max_k,
    solver: str = Step.solver,
    on_infeasible: str = Step.on_infeasible,
    selection: str = Step.selection,
    tolerance: float = Step.tolerance,
    landing: str = Step.landing,
    exact_limit: int = Step.exact_limit,
    work_limit: float = Step.work_limit,
    n_jobs: int | None = Step.n_jobs,
    rng: Any = Step.rng,
) -> Imputation:
    """Fill the missing values of `target` from similar respondents, keeping auxiliary totals.

    Args:
        data: The survey. It is never modified.
        target: Column(s) to fill, of any dtype. One donor fills all that a row lacks.
        auxiliaries: Numeric or categorical column(s) that define distance and are balanced.
        weights: Column of design weights.
        classes: Column(s) of imputation classes. Donors and balance stay inside a class.
            Rows where one is missing form a class of their own.
        merge: Groups of class labels to treat as one class, such as `[["a", "b"]]`.
        id: Column that names the rows in results; otherwise the index does.
        where: A condition such as `"age >= 16"`. Other rows neither give nor receive.
        exclude: Names of rows that neither give nor receive.
        rules: Conditions on the completed record, such as `"wages <= turnover"`.
        balance_on: Column(s) to balance, if not the auxiliaries.
        distance: `"mahalanobis"` weighs all auxiliaries equally. `"predictive"` matches and
            balances on their prediction of the target, by ridge regression, and allows missing
            values in them; `balance_on` then names further columns. An object with `fit` and
            `predict` replaces the ridge.
        overall: Balance exactly over all classes together, and in each as nearly as that allows.
            Donors stay in their class.
        min_donors: A class with fewer donors drops class columns from the right until the wider
            class has enough, and borrows those.
        scale_by: Column of sizes. A recipient gets its donor's ratio to it, times its own size.
        parts_of: Column that the targets add up to. What is left of it is shared among the missing
            parts in the donor's proportions.
        unit: Column that names units, such as households. Their rows are one record.
        max_uses: No donor gives to more recipients than this, in any draw.
        k: Neighbours for each recipient, capped at the donors available. `"auto"` takes, in each
            class, the smallest feasible k that meets the paper's bound k ≥ (n_m + q)/n_m.
        max_k: Where the search for k stops.
        solver: `"newton"`, `"raking"` (the paper's algorithm) or `"cvxpy"`. All give the same ψ,
            and if one stalls another takes over, with a warning.
        on_infeasible: `"raise"`, `"relax"` (the closest attainable balance, always found by
            Newton's method) or `"knn"` (equal probabilities).
        selection: `"cube"` follows ψ exactly and balances up to rounding. `"lottery"` follows
            ψ too, with as little rounding as it can find. `"exact"` changes as few of the cube's
            donors as it can to meet `tolerance`. `"auto"` does so only in small classes, and only
            if it can meet it. `"independent"` does not balance the draw.
        tolerance: The standardised gap that exact selection aims for; 0 asks for equality.
        landing: How the cube ends: `"lp"` (the best lottery) or `"drop"` (dropping variables).
        exact_limit: The most recipients that a class may have for `"auto"` to repair it, or for
            one lottery to hold them all.
        work_limit: Operations, in units of about a second, for each integer program or lottery.
            `"auto"` gets a tenth of it.
        n_jobs: Workers that share the classes, through joblib.
        rng: Anything that `numpy.random.default_rng` takes. A seed gives one result, whatever
            the number of threads or workers.

    Raises:
        InputError: The data or an option cannot be used.
        InfeasibleError: Balance is out of reach; `.diagnosis` has the proof and the remedies.
        SolverError: Every solver stalled, which says nothing about feasibility.

    Examples:
        >>> result = bk.impute(bk.datasets.example(), "RMT85", ["P85", "CS82"], rng=1)
        >>> len(result.donors), result.data["RMT85"].hasnans
        (85, False)
    """
    # Every argument but `data` is an option of `Step`, under the same name.
    survey = build_survey(data, Step(**options_in(locals())))
    calibrated = calibrate_or_raise(survey)
    (run,) = engine.draw(calibrated, survey.step.but(rng=survey.seed))
    result = Imputation(run, Plan(calibrated))
    warn(result.warnings)
    return result


def calibrate(
    data: pd.DataFrame,
    target: Names,
    auxiliaries: Names,
    *,
    weights: Hashable | None = Step.weights,
    classes: Names | None = Step.classes,
    merge: Sequence[Sequence[Hashable]] = Step.merge,
    id: Hashable | None = Step.id,
    where: str | None = Step.where,
    exclude: Sequence[Hashable] = Step.exclude,
    rules: str | Sequence[str] = Step.rules,
    balance_on: Names | None = Step.balance_on,
    distance: Any = Step.distance,
    overall: bool = Step.overall,
    min_donors: int | None = Step.min_donors,
    scale_by: Hashable | None = Step.scale_by,
    parts_of: Hashable | None = Step.parts_of,
    unit: Hashable | None = Step.unit,
    max_uses: int | None = Step.max_uses,
    k: int | str = Step.k,
    max_k: int = Step.max_k,
    solver: str = Step.solver,
    on_infeasible: str = Step.on_infeasible,
    n_jobs: int | None = Step.n_jobs,
    rng: Any = Step.rng,
) -> Plan:
    """Find the donor probabilities ψ, to draw from later. Options and errors are `impute`'s.

    Examples:
        >>> plan = bk.calibrate(bk.datasets.example(), "RMT85", ["P85", "CS82"], k=10, rng=1)
        >>> plan.draw_many(20, rng=2).totals.shape
        (20, 1)
    """
    plan = Plan(calibrate_or_raise(build_survey(data, Step(**options_in(locals())))))
    warn(plan.warnings)
    return plan


def diagnose(
    data: pd.DataFrame,
    target: Names,
    auxiliaries: Names,
    *,
    weights: Hashable | None = Step.weights,
    classes: Names | None = Step.classes,
    merge: Sequence[Sequence[Hashable]] = Step.merge,
    id: Hashable | None = Step.id,
    where: str | None = Step.where,
    exclude: Sequence[Hashable] = Step.exclude,
    rules: str | Sequence[str] = Step.rules,
    balance_on: Names | None = Step.balance_on,
    distance: Any = Step.distance,
    overall: bool = Step.overall,
    min_donors: int | None = Step.min_donors,
    scale_by: Hashable | None = Step.scale_by,
    parts_of: Hashable | None = Step.parts_of,
    unit: Hashable | None = Step.unit,
    max_uses: int | None = Step.max_uses,
    k: int | str = Step.k,
    max_k: int = Step.max_k,
    solver: str = Step.solver,
    on_infeasible: str = Step.on_infeasible,
    n_jobs: int | None = Step.n_jobs,
    rng: Any = Step.rng,
) -> Diagnosis:
    """Say whether balance is feasible and, if not, why. The options are `impute`'s.

    Infeasibility is a result here, never an error. `solver` and `on_infeasible` change no verdict,
    but the remedies are tried with them.

    Examples:
        >>> found = bk.diagnose(bk.datasets.example(infeasible=True), "RMT85", ["P85", "CS82"])
        >>> found.feasible, found.conflicts["variable"].tolist()
        (False, ['P85'])
    """
    return Diagnosis(diagnose_all(build_survey(data, Step(**options_in(locals())))))


def cross_check(
    data: pd.DataFrame, target: Names, auxiliaries: Names, **options: Any
) -> pd.DataFrame:
    """Solve for ψ with all three solvers on the same neighbours. The options are `calibrate`'s.

    Returns:
        A row per class and `solver`: `k`, `status`, `iterations`, `seconds`, `kl` (the objective
        for each unit of weight), the largest standardised `gap`, and `max_difference` in ψ from
        the first solver that converged. Where a constraint ties the classes together and has
        work to do, there is one class, "(all)". Raking takes no part there, nor under a cap.

    Examples:
        >>> table = bk.cross_check(bk.datasets.example(), "RMT85", "P85", k=20, rng=1)
        >>> table["solver"].tolist(), bool(table["max_difference"].max() < 1e-6)
        (['newton', 'raking', 'cvxpy'], True)
    """
    import cvxpy  # noqa: F401  (so that its import is not timed)

    rows = []
    plan = record_of(calibrate(data, target, auxiliaries, **options))
    whole = plan.whole
    records = [whole] if whole and whole.solved_together and whole.feasible else plan.records
    for each in records:
        cells = each.cells
        reference = None
        model = each.group.model(each.donors)
        for name, solve in solvers_for(model).items():
            start = time.perf_counter()
            solution = solve(model)
            seconds = time.perf_counter() - start
            psi = solution.psi
            figures = [np.nan] * 3
            if psi is not None:
                if reference is None:
                    reference = psi
                gap = np.abs(cells.gap(psi)).max(initial=0)
                figures = [kl_divergence(cells, psi), gap, np.abs(psi - reference).max()]
            progress = solution.status, solution.iterations, seconds
            rows.append((each.group.label, name, each.k, *progress, *figures))
    columns = ["class", "solver", "k", "status", "iterations", "seconds", "kl", "gap"]
    return pd.DataFrame(rows, columns=[*columns, "max_difference"])


def calibrate_or_raise(survey: Survey) -> Calibrated:
    calibrated = engine.calibrate_all(survey)
    if calibrated is None:
        found = diagnose_all(survey)
        raise InfeasibleError(error_message(found), Diagnosis(found))
    return calibrated
