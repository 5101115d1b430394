"""Compare imputation methods on a complete population, under a model of nonresponse."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._api import calibrate_or_raise
from bknn_opt._checks import Names, OptionError, whole_number
from bknn_opt._compute.parallel import on_workers
from bknn_opt._compute.random import substream
from bknn_opt._engine import run as engine
from bknn_opt._results import tables
from bknn_opt._results.base import Result, warn
from bknn_opt._step import Step, options_in
from bknn_opt._survey.build import build_survey
from bknn_opt._table.columns import Columns
from bknn_opt._wording import number
from bknn_opt.errors import ImbalanceWarning, InputError
from bknn_opt.study._methods import RIVALS

_METHODS = (*RIVALS, "bkNNI")
_PARAMETERS = ("total", "p10", "p90", "variance")


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """The result of `simulate` or `paper`."""

    table: pd.DataFrame
    """A row per `parameter` and `method`: the relative bias `RB`, root mean square error `RRMSE`
    and root imputation variance `RRIV`, each with its Monte Carlo error, such as `RB_se`."""
    variance: pd.DataFrame
    """The imputation variance of bkNNI's total: `monte_carlo` with its error, the mean of the
    paper's `formula`, and of our `flight` and `landing`; each estimator's ratio to Monte Carlo;
    and the `fallbacks`, response sets that could not be balanced and used ψ = 1/k."""
    seed: int
    """The `rng` that reproduces the study."""

    def summary(self) -> str:
        """Both tables."""
        shown = [name for name in self.table if not name.endswith("_se")]
        table = self.table[shown].to_string(index=False, float_format="{:.4f}".format)
        variance = self.variance.astype(float).map(number).T.to_string(header=False)
        return f"{table}\n\nImputation variance of the total, bkNNI\n{variance}\nSeed: {self.seed}"

    def _repr_html_(self) -> str:
        tables = (self._main_table().round(4), self.variance.round(2))
        return "".join(each.to_html(index=False, border=0) for each in tables)

    def _main_table(self) -> pd.DataFrame:
        return self.table


class _Replicate(NamedTuple):
    estimates: np.ndarray  # (methods, parameters, imputations)
    variances: np.ndarray  # the paper's formula, flight and landing
    fell_back: bool


def logistic_response(values: Any, rate: float = 0.7) -> np.ndarray:
    """The paper's response probabilities 1/(1 + exp(1 − βx)), with β > 0 set to average `rate`.

    Examples:
        >>> print(bk.study.logistic_response(bk.datasets.mu284()["P85"], rate=0.6).mean().round(6))
        0.6
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    x = np.asarray(values, dtype=float)
    x = x / (np.abs(x).max() or 1.0)

    def excess(beta: float) -> float:
        return float(expit(beta * x - 1).mean() - rate)

    if not excess(0) < 0 < excess(1e9):
        raise InputError(
            f"No positive β gives a mean response rate of {rate}. The model needs a rate between "
            "0.27 and 1, and values that are complete and mostly positive."
        )
    return expit(brentq(excess, 0, 1e9, xtol=1e-13, maxiter=500) * x - 1)


def simulate(
    population: pd.DataFrame,
    target: Hashable,
    auxiliaries: Names,
    response: Any,
    *,
    k: int | str = 20,
    replicates: int = 100,
    imputations: int = 100,
    selection: str = "cube",
    tolerance: float = Step.tolerance,
    landing: str = Step.landing,
    n_jobs: int | None = None,
    rng: Any = None,
) -> Simulation:
    """Compare NNI, PMM, SRS, SRSWOR, kNNI and bkNNI in a census of a complete population.

    Args:
        population: Complete in the target and the auxiliaries.
        target: A numeric column.
        auxiliaries: Column(s) that define distance and are balanced.
        response: The probability of responding, as one number, one for each row, or a column's
            name. Or a function `(population, generator)` that returns True for who responds.
        k: For kNNI and bkNNI. Where balance is infeasible bkNNI uses ψ = 1/k, as the paper does.
        replicates: Response sets.
        imputations: For each response set and method.
        selection: For bkNNI, as in `impute`.
        tolerance: For bkNNI, as in `impute`.
        landing: For bkNNI, as in `impute`.
        n_jobs: Workers that share the replicates, through joblib.
        rng: As in `impute`.

    Examples:
        >>> mu284 = bk.datasets.mu284()
        >>> study = bk.study.simulate(mu284, "RMT85", "CS82", 0.9, replicates=2, rng=1)
        >>> study.table["method"].unique().tolist()
        ['NNI', 'PMM', 'SRS', 'SRSWOR', 'kNNI', 'bkNNI']
    """
    step = Step(**options_in(locals() | {"target": [target]}), on_infeasible="knn")
    survey = build_survey(population, step)
    population = survey.data
    columns = Columns(survey.data, None)
    for name in (target, *step.auxiliaries):
        missing = columns.get(name, "part of the population").isna().to_numpy()
        columns.refuse(name, missing, "is missing", "A simulation needs a complete population.")
    if target not in survey.values.numeric:
        raise InputError(f"{target!r} must be numeric to have a total and percentiles.")
    y = survey.values.numeric[target]
    responds = _response_model(columns, response)
    data = population[list(step.auxiliaries)]
    imputations = whole_number("imputations", imputations, 2)
    work = []
    for each in range(whole_number("replicates", replicates, 2)):
        seed = substream(survey.seed, "replicate", each) % 2**53
        observed = responds(np.random.default_rng(seed))
        work.append((data, y, observed, step.but(rng=seed, n_jobs=1), imputations))
    results = on_workers(_replicate, work, n_jobs, "Simulating")
    if fallbacks := sum(each.fell_back for each in results):
        text = f"{fallbacks} of {replicates} response sets could not be balanced and used ψ = 1/k."
        warn([ImbalanceWarning(text)])
    estimates = np.array([each.estimates for each in results])
    return Simulation(_measures(estimates, _parameters(y)), _variances(results), survey.seed)


def _response_model(columns: Columns, response: Any) -> Callable[[np.random.Generator], np.ndarray]:
    n = len(columns.data)

    def by_function(rng: np.random.Generator) -> np.ndarray:
        observed = np.asarray(response(columns.data, rng))
        if observed.shape != (n,) or observed.dtype != bool:
            raise InputError(f"The response function must return {n:,} booleans, one for each row.")
        return observed

    if callable(response):
        return by_function
    given = columns.get(response, "response") if isinstance(response, str) else response
    chances = np.asarray(given, dtype=float)
    if chances.shape not in ((), (n,)):
        raise OptionError(
            "response", f"must be one probability, or {n:,} of them: one for each row."
        )
    outside = np.broadcast_to(~((chances >= 0) & (chances <= 1)), n)
    columns.refuse("response", outside, "is no probability", "It must lie from 0 to 1.")
    return lambda rng: rng.random(n) < chances


def _parameters(y: np.ndarray) -> np.ndarray:
    """The `_PARAMETERS` of y over its last axis, stacked along a new first axis."""
    return np.array([y.sum(axis=-1), *np.percentile(y, [10, 90], axis=-1), y.var(axis=-1, ddof=1)])


def _replicate(
    data: pd.DataFrame, y: np.ndarray, observed: np.ndarray, step: Step, n: int
) -> _Replicate:
    if observed.all():
        truth = np.tile(_parameters(y)[:, None], (len(_METHODS), 1, n))
        return _Replicate(truth, np.zeros(3), False)
    data = data.copy()
    data[step.target[0]] = np.where(observed, y, np.nan)
    plan = calibrate_or_raise(build_survey(data, step))
    (record,) = plan.records
    runs = engine.draw(plan, step, n)
    group = record.group
    problem = record.problem
    lists = record.donors
    rng = np.random.default_rng(substream(step.rng, "rivals"))
    donors = [group.rows[draw(problem, y[group.rows], lists, n, rng)] for draw in RIVALS.values()]
    estimates = []
    completed = np.tile(y, (n, 1))
    for rows in (*donors, np.array([run.donors for run in runs])):
        completed[:, group.recipients] = y[rows]
        estimates.append(_parameters(completed))
    variances = tables.variance(runs)[["paper", "flight", "landing"]].to_numpy()[0]
    return _Replicate(np.array(estimates), variances, record.status != "feasible")


def _mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def _measures(estimates: np.ndarray, truth: np.ndarray) -> pd.DataFrame:
    """`estimates` is (replicates, methods, parameters, imputations). A truth of 0 gives NaN."""
    errors = (estimates - truth[:, None]) / np.where(truth == 0, np.nan, np.abs(truth))[:, None]
    columns = dict(zip(("RB", "RB_se"), _mean_and_error(errors.mean(axis=3)), strict=True))
    for name, squares in (("RRMSE", (errors**2).mean(axis=3)), ("RRIV", errors.var(3, ddof=1))):
        mean, error = _mean_and_error(squares)
        columns[name] = np.sqrt(mean)
        columns[f"{name}_se"] = error / np.where(mean > 0, 2 * np.sqrt(mean), 1.0)
    index = pd.MultiIndex.from_product([_PARAMETERS, _METHODS], names=["parameter", "method"])
    flat = {name: each.T.ravel() for name, each in columns.items()}
    return pd.DataFrame(flat, index).reset_index()


def _variances(results: list[_Replicate]) -> pd.DataFrame:
    observed, error = _mean_and_error(np.array([r.estimates[-1, 0].var(ddof=1) for r in results]))
    formula, flight, landing = np.mean([each.variances for each in results], axis=0)
    row = {
        "monte_carlo": observed,
        "monte_carlo_se": error,
        "formula": formula,
        "flight": flight,
        "landing": landing,
        "formula_ratio": formula / observed if observed else np.nan,
        "stepwise_ratio": (flight + landing) / observed if observed else np.nan,
        "fallbacks": sum(each.fell_back for each in results),
    }
    return pd.DataFrame([row])
