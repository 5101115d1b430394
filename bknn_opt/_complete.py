"""The public function that completes a whole table."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import pandas as pd

from bknn_opt._checks import Names, OptionError, optional, several, sweep_count
from bknn_opt._compute.random import seed_from
from bknn_opt._engine.chain import Chain, StepFailure, run_chain
from bknn_opt._engine.diagnose import diagnose_all
from bknn_opt._engine.questionnaire import DEFAULTS, WITH_CLASSES, Questionnaire, plan_steps
from bknn_opt._faults import ErrorCollector
from bknn_opt._job import Job, step_name
from bknn_opt._messages.verdicts import error_message
from bknn_opt._results.base import warn
from bknn_opt._results.completion import Completed, Completion
from bknn_opt._results.diagnosis import Diagnosis
from bknn_opt._rules.syntax import all_of
from bknn_opt._step import NO_COLUMN, Step
from bknn_opt._survey.build import check_columns, check_conditions
from bknn_opt._table.columns import Columns
from bknn_opt._table.frames import private_copy
from bknn_opt.errors import InfeasibleError, InputError, SolverError

SWEEPS = 3  # more gain nothing, and let columns that determine each other drift


def complete(
    data: pd.DataFrame,
    *,
    columns: Names | None = None,
    ignore: Names = (),
    applies: Mapping[Hashable, str | bool | None] | None = None,
    steps: Sequence[Step] | None = None,
    job: str | os.PathLike[str] | None = None,
    sweeps: int | None = None,
    weights: Hashable | None = Step.weights,
    classes: Names | None = Step.classes,
    id: Hashable | None = Step.id,
    rng: Any = Step.rng,
    **options: Any,
) -> Completion:
    """Fill every column that has gaps, each from similar respondents on all the others.

    Args:
        data: The survey. It is never modified.
        columns: The columns to fill; by default, all that have gaps. The others still predict.
        ignore: Columns that neither predict nor are filled. Identifiers and free text are found
            and left out unasked.
        applies: For a column, the condition under which its question was asked, such as
            `{"age_at_move": "moved == 1"}`. `None` or `True` says that it always was. Other skip
            patterns are guessed, and the summary lists them.
        steps: Your own steps, to run in order in place of the automatic ones.
        job: A job file that gives the steps, the rows in scope, the sweeps and the seed.
        sweeps: How often the steps are run. By default three times, or once if they are your own.
        weights: Column of design weights.
        classes: Column(s) of imputation classes. One that has gaps is filled first.
        id: Column that names the rows in results; otherwise the index does.
        rng: As in `impute`.
        **options: Any other option of `impute`, for each step that leaves it at its default.
            Automatic steps have predictive distance, `max_k=50`, `on_infeasible="relax"` and
            `selection="cube"`; with classes, also `overall=True` and `min_donors=1`.
            A rule goes to the steps of the columns that it names, or to
            all if it names a `donor.` column.

    Raises:
        InputError: The data or an option cannot be used. The message names the step.
        InfeasibleError: One of your own steps cannot be balanced.

    Examples:
        >>> data = bk.datasets.example()
        >>> data["S82"] = data["S82"].mask(data.index % 10 == 0)
        >>> done = bk.complete(data, id="LABEL", rng=1)
        >>> [step.target for step in done.steps], len(done.ledger)
        ([('S82',), ('RMT85',)], 114)
    """
    shared = Step(NO_COLUMN, NO_COLUMN, weights=weights, classes=classes, id=id, **options)
    sweeps = optional(sweep_count)("sweeps", sweeps)
    frame = private_copy(data)
    scope_known = True
    if job is not None:
        if steps is not None:
            raise InputError("Give either steps or a job, not both.")
        saved = Job.load(job)
        # The command counts rows from 1, and an id that is given now names them anew.
        if saved.first_row == 1 or id is not None:
            saved = saved.renumbered(Columns(frame, id).labels.tolist())
        if saved.scope is None:
            scope_known = shared.where is not None or bool(shared.exclude)
        else:
            shared = _inheriting(saved.scope, shared)
        steps, sweeps = saved.steps, sweeps or saved.sweeps
        rng = saved.seed if rng is None else rng
    seed = seed_from(rng)
    if steps is None:
        if applies is not None and not isinstance(applies, Mapping):
            raise OptionError("applies", f"must map columns to conditions, not {applies!r}.")
        for name in ("scale_by", "parts_of", "unit"):
            if getattr(shared, name) is not None:
                raise OptionError(name, "is about some columns only. Give it in your own steps.")
        table, wanted = Columns(frame, id), optional(several)("columns", columns)
        small = WITH_CLASSES if shared.classes and shared.solver != "raking" else {}
        each = shared.but(**DEFAULTS | small | options)
        plan = plan_steps(table, each, wanted, several("ignore", ignore), applies or {})
        chain = _run(table, plan.steps, sweeps or (SWEEPS if len(plan.steps) > 1 else 1), seed)
    else:
        if columns is not None or several("ignore", ignore) or applies:
            raise InputError(
                "columns, ignore and applies shape the automatic steps. Put them in your own."
            )
        plan = Questionnaire([_inheriting(step, shared) for step in _listed_steps(steps)])
        table = Columns(frame, next((step.id for step in plan.steps), shared.id))
        if job is not None:
            known = {str(name).casefold() for name in frame.columns}
            saved.check(
                lambda name: str(name).casefold() in known or table.get(name, "a column"),
                frame.columns,
            )
        chain = _run(table, plan.steps, sweeps or 1, seed)
    result = Completion(
        Completed(chain, plan.left, plan.guessed, shared, plan.suspected, scope_known)
    )
    warn(result.warnings)
    return result


def _listed_steps(steps: Any) -> list[Step]:
    given = list(steps) if isinstance(steps, Iterable) else [steps]
    if not all(isinstance(each, Step) for each in given):
        raise OptionError("steps", f"must be a list of bknn_opt.Step, not {steps!r}.")
    return given


def _inheriting(step: Step, shared: Step) -> Step:
    """Conditions, exclusions and rules add up; of any other option, the step's own prevails."""
    where, rules = all_of(shared.where, step.where), (*shared.rules, *step.rules)
    exclude = list(dict.fromkeys((*shared.exclude, *step.exclude)))
    return shared.but(**step.keywords()).but(where=where, rules=rules, exclude=exclude)


def _run(table: Columns, steps: list[Step], sweeps: int, seed: int) -> Chain:
    with ErrorCollector() as errors:
        for index, step in enumerate(steps):
            for check in (check_columns, check_conditions):
                with errors.catching(f"In {step_name(index + 1, step.target)}"):
                    check(table, step)
    try:
        return run_chain(table, steps, sweeps, seed)
    except StepFailure as failure:
        _raise(failure, steps[failure.index])


def _raise(failure: StepFailure, step: Step) -> NoReturn:
    place = f"In {step_name(failure.index + 1, step.target)}"
    if failure.survey is not None:
        found = diagnose_all(failure.survey)
        error = InfeasibleError(f"{place}: {error_message(found)}", Diagnosis(found))
        error.add_note(f"{place}, whose options the remedies are about.")
        raise error from None
    kind = InputError if isinstance(failure.__cause__, InputError) else SolverError
    raise kind(f"{place}: {failure.__cause__}") from None
