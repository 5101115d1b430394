"""The public function that completes a whole table."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._chain.donor_step import DonorStep
from bknn_opt._chain.groups import with_groups
from bknn_opt._chain.planning import Planned, plan_steps
from bknn_opt._chain.relations import ChainRules
from bknn_opt._checks import Names, OptionError, one_name, optional, several, sweep_count
from bknn_opt._compute.random import seed_from
from bknn_opt._job import Job
from bknn_opt._results.base import warn
from bknn_opt._results.chain_errors import run_or_raise
from bknn_opt._results.completion import Completed, Completion
from bknn_opt._rules.syntax import all_of
from bknn_opt._step import (
    AUTOMATIC,
    FOR_SMALL_CLASSES,
    NO_COLUMN,
    PER_COLUMN,
    Step,
    changed_options,
)
from bknn_opt._table.columns import Columns
from bknn_opt._table.frames import private_copy
from bknn_opt._table.grouping import Groups
from bknn_opt.errors import InputError


def complete(
    data: pd.DataFrame,
    *,
    columns: Names | None = None,
    ignore: Names = (),
    applies: Mapping[Hashable, str | bool | None] | None = None,
    guess: bool | Sequence[str] = True,
    groups: Names | None = None,
    time: Hashable | None = None,
    steps: Sequence[Step] | None = None,
    job: str | os.PathLike[str] | None = None,
    sweeps: int | None = None,
    weights: Hashable | None = Step.weights,
    classes: Names | None = Step.classes,
    id: Hashable | None = Step.id,
    rng: Any = Step.rng,
    **options: Any,
) -> Completion:
    """Fill every incomplete column, each from similar respondents on all the others.

    Args:
        data: The survey. It is never modified.
        columns: The columns to fill; by default, all incomplete ones. The others still predict.
        ignore: Columns that neither predict nor are filled. Identifiers and free text are found
            and left out unasked.
        applies: For a column, the condition under which its question was asked, such as
            `{"age_at_move": "moved == 1"}`. `None` or `True` says that it always was. Other skip
            patterns are guessed, and the summary lists them.
        guess: Whether automatic steps look for groups and time, for skip patterns, and for
            equalities, orders and pairs of levels that never occur. A list of rules is followed as
            if those were the ones found.
        groups: Column(s) that label the person in a panel, the school or the household. Several
            are nested, the outermost first. A column that is constant within groups stays so, and
            any other is also predicted from the group's other members. `[]` says that there
            are no groups.
        time: Column that orders the rows of each innermost group. Rules and `applies` may then
            name a column of the previous wave, as in `previous.status`.
        steps: Your own steps, to run in order in place of the automatic ones.
        job: A job file that gives the steps, the scope, the groups, the sweeps and the seed.
        sweeps: How often the steps are run. By default three times, or once if they are your own.
        weights: Column of design weights.
        classes: Column(s) of imputation classes. An incomplete one is filled first.
        id: Column that names the rows in results; otherwise the index does.
        rng: As in `impute`.
        **options: Any other option of `impute`, for each step that does not name it itself.
            Automatic steps have predictive distance, `max_k=50`, `on_infeasible="relax"` and
            `selection="cube"`; with classes, also `overall=True` and `min_donors=1`.
            A rule goes to the steps of the columns that it names, or to
            all if it names a `donor.` column. The last unknown of an equality is deduced.

    Raises:
        InputError: The data or an option cannot be used. The message names the step. Or no record
            could meet the rules, and it names those that conflict.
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
    guesses = _guesses(guess)
    grouped = _groups(groups, time)
    frame = private_copy(data)
    saved = None
    scope_known = True
    if job is not None:
        if steps is not None:
            raise InputError("Give either steps or a job, not both.")
        if grouped.columns:
            raise InputError("A job gives the groups and the time. Edit its table [groups].")
        saved = _loaded(job, frame, id)
        steps = saved.steps
        guesses = saved.guesses if guesses is True else guesses
        grouped = saved.groups
        sweeps = sweeps or saved.sweeps
        rng = saved.seed if rng is None else rng
        if saved.scope is None:
            scope_known = shared.where is not None or bool(shared.exclude)
        else:
            shared = _inheriting(saved.scope, shared)
    seed = seed_from(rng)
    if steps is None:
        each = _automatic(shared, options)
        table = Columns(frame, id)
        wanted = optional(several)("columns", columns)
        planned = plan_steps(
            table, each, wanted, several("ignore", ignore), _conditions(applies), guesses, grouped
        )
        assert planned.questionnaire is not None
        table = table.grouped(planned.questionnaire.table.grouping)
    else:
        if columns is not None or several("ignore", ignore) or applies:
            raise InputError(
                "columns, ignore and applies shape the automatic steps. Put them in your own."
            )
        own = [_inheriting(step, shared) for step in _listed_steps(steps)]
        planned = Planned(own, guessed_rules=() if isinstance(guesses, bool) else guesses)
        table = Columns(frame, next((step.id for step in planned.steps), shared.id))
    if saved is not None:
        known = {str(name).casefold() for name in frame.columns}
        saved.check(
            lambda name: str(name).casefold() in known or table.get(name, "a column"), frame.columns
        )
    if steps is not None:
        table = with_groups(table, grouped, shared, planned.steps)
    rules = ChainRules(table, planned.steps, shared, planned.guessed_rules)
    links = list(map(DonorStep, planned.steps))
    chain = run_or_raise(table, links, sweeps or planned.sweeps, seed, rules)
    result = Completion(Completed(chain, planned, shared, sweeps, scope_known))
    warn(result.warnings)
    return result


def _loaded(path: str | os.PathLike[str], frame: pd.DataFrame, id: Hashable | None) -> Job:
    job = Job.load(path)
    # The command counts rows from 1, and an id that is given now names them anew.
    if job.first_row == 1 or id is not None:
        return job.renumbered(Columns(frame, id).labels.tolist())
    return job


def _groups(labels: Any, time: Any) -> Groups:
    if isinstance(labels, Groups):  # from the command, which may have read a job
        return labels
    names = several("groups", labels)
    return Groups(names, one_name("time", time), refused=labels is not None and not names)


def _guesses(guess: Any) -> bool | tuple[str, ...]:
    if isinstance(guess, list | tuple) and all(isinstance(each, str) for each in guess):
        return tuple(guess)
    if not isinstance(guess, bool | np.bool_):
        raise OptionError("guess", f"must be True, False or a list of rules, not {guess!r}.")
    return bool(guess)


def _conditions(applies: Any) -> Mapping[Hashable, str | bool | None]:
    if applies is not None and not isinstance(applies, Mapping):
        raise OptionError("applies", f"must map columns to conditions, not {applies!r}.")
    return applies or {}


def _automatic(shared: Step, options: dict[str, Any]) -> Step:
    """The options of every automatic step. Those that the user named prevail."""
    for name in PER_COLUMN:
        if getattr(shared, name) is not None:
            raise OptionError(name, "is about some columns only. Give it in your own steps.")
    defaults = dict(AUTOMATIC)
    if shared.classes and shared.solver != "raking":
        defaults |= FOR_SMALL_CLASSES
    return shared.but(**defaults | options)


def _listed_steps(steps: Any) -> list[Step]:
    given = list(steps) if isinstance(steps, Iterable) else [steps]
    if not all(isinstance(each, Step) for each in given):
        raise OptionError("steps", f"must be a list of bknn_opt.Step, not {steps!r}.")
    return given


def _inheriting(step: Step, shared: Step) -> Step:
    """Conditions, exclusions and rules add up; any other option that the step names prevails."""
    options = changed_options(shared) | step.keywords()
    if not options.get("classes", True):  # there is nothing left to merge
        options["merge"] = step.merge
    options |= {
        "where": all_of(shared.where, step.where),
        "rules": (*shared.rules, *step.rules),
        "exclude": (*shared.exclude, *step.exclude),
    }
    inherited = Step(**options)
    # A default is named only where it overrides a shared option, so that it would do so again.
    named = changed_options(inherited).keys() | changed_options(shared).keys()
    return Step(**{name: getattr(inherited, name) for name in named})
