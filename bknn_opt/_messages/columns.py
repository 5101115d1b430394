"""A completed table in words, a column at a time."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._chain.chain import Chain
from bknn_opt._chain.planning import Planned
from bknn_opt._chain.questionnaire import IGNORED, LABELS_GROUPS, to_fill
from bknn_opt._engine.records import Run
from bknn_opt._messages import notices
from bknn_opt._messages.naming import named_classes, named_rows
from bknn_opt._step import Step
from bknn_opt._table.columns import Columns
from bknn_opt._table.stacking import unseen_levels
from bknn_opt._wording import counted, gap_size, label_text, listed, printable
from bknn_opt.errors import (
    BknnWarning,
    ImbalanceWarning,
    IncompleteDataWarning,
    PlausibilityWarning,
    UnknownValueWarning,
)


def describe_columns(columns: pd.DataFrame, rows: int, sweeps: int) -> Iterator[str]:
    """`columns` is `Completion.columns`."""
    yield (
        f"Filled {counted(columns['imputed'].sum(), 'cell')} in "
        f"{counted((columns['imputed'] > 0).sum(), 'column')} of {counted(rows, 'row')}, in "
        f"{counted(sweeps, 'sweep')}"
    )
    width = min(max((len(label_text(name)) for name in columns["column"]), default=0), 24)
    for each in columns.itertuples():
        yield f"  {printable(label_text(each.column)):<{width}}  {_describe_column(each)}"
    guessed = columns["column"][columns["guessed"]]
    if len(guessed):
        name = label_text(guessed.iloc[0])
        yield (
            "Check each guess. To fill all of a column's missing values, give "
            f"--applies {shlex.quote(name + ': True')}, or in Python applies={{{name!r}: None}}."
        )


def _describe_column(row: Any) -> str:
    """`row` is one row of `Completion.columns`."""
    if isinstance(row.note, str):
        missing = f" ({counted(row.missing, 'missing value')})" if row.missing else ""
        return f"left as it is: {row.note}{missing}"
    parts = []
    if row.imputed:
        how = [] if pd.isna(row.k) else [f"k = {row.k}"]
        how += [f"{n:,} {word}" for word in ("deduced", "adjusted") if (n := getattr(row, word))]
        parts.append(f"filled {row.imputed:,}" + (f" ({', '.join(how)})" if how else ""))
    if row.missing > row.imputed:
        parts.append(f"{row.missing - row.imputed:,} stay empty")
    if isinstance(row.applies, str):
        guess = " (a guess)" if row.guessed else ""
        parts.append(f"applies where {row.applies}{guess}")
    return "; ".join(parts) or "complete"


def of_new_rows(new: Columns, old: Columns, steps: Sequence[Step]) -> Iterator[BknnWarning]:
    matched_on = dict.fromkeys(
        name for step in steps for name in (*step.auxiliaries, *step.classes)
    )
    for name, levels, rows in unseen_levels(new, old, list(matched_on)):
        yield UnknownValueWarning(
            f"{name!r} is {listed(list(map(repr, levels)))} in {new.rows(rows)}, which no row of "
            "the completed table has. The value stays, but no donor can match it. Correct it if it "
            "is misspelt."
        )


def of_columns_without_a_step(new: Columns, chain: Chain) -> Iterator[BknnWarning]:
    """Predictors that were complete in the chain's table, and are not in the `new` rows."""
    targets = {name for step, _ in chain.links for name in step.target}
    predictors = dict.fromkeys(name for step in chain.steps for name in step.auxiliaries)
    if stay := [
        name
        for name in predictors
        if name not in targets and to_fill(new, name).any() and not to_fill(chain.table, name).any()
    ]:
        yield IncompleteDataWarning(
            f"Missing values stay in {listed(stay, 8)}, which no step fills. Add a step, or apply "
            "a result whose steps were chosen automatically and not read from a job."
        )


def of_chain(chain: Chain, shared: Step, planned: Planned, table: Columns) -> Iterator[BknnWarning]:
    """The steps' own warnings, each with its target. Those of imbalance are gathered into one.

    `table` holds only the user's rows. `chain.table` may also hold donors from another table.
    """
    yield from map(IncompleteDataWarning, planned.notes)
    left = planned.left
    gaps: dict[str, float] = {}
    for run in chain.runs:
        name = listed(run.step.target)
        plan = run.plan
        for each in (*notices.of_plan(plan), *notices.of_draws([run])):
            if isinstance(each, ImbalanceWarning):
                largest = (record.gaps.max(initial=0) for record in notices.unbalanced(plan))
                gaps[name] = max([gaps.get(name, 0), *largest])
            else:
                yield type(each)(f"{name}: {each}")
        if groups := [group for group in run.survey.active if group.borrowed]:
            yield IncompleteDataWarning(
                f"{name}: for lack of donors, some came from a wider class"
                f"{named_classes(run.survey, groups)}."
            )
        yield from _of_unserved(chain, run)
    ignored = [name for name, why in left.items() if why == IGNORED]
    yield from notices.of_weights(table, chain.steps or [shared], ignored)
    for column, text in planned.suspected.items():
        if column not in left:
            label = label_text(column)
            yield PlausibilityWarning(
                f"{label} is hardly ever answered unless {text}, but was filled elsewhere too. If "
                f"that is a skip pattern, give --applies {shlex.quote(f'{label}: {text}')}, or in "
                f"Python applies={{{column!r}: {text!r}}}. If not, give True as the condition."
            )
    yield from _of_blank_rows(chain)
    if gaps:
        names = sorted(gaps, key=lambda name: -gaps[name])
        worst = [f"{name} ({gap_size(gaps[name])})" for name in names]
        yield ImbalanceWarning(
            f"Balance is infeasible for {listed(worst, 8)}. In brackets is the standardised gap "
            "that remains under the probabilities ψ. Run diagnose with such a step's options for "
            "the cause."
        )
    on_purpose = (IGNORED, LABELS_GROUPS)
    unfilled = [name for name in left if left[name] not in on_purpose and name in table.data]
    if stay := [name for name in unfilled if table.data.loc[:, [name]].isna().any(axis=None)]:
        yield IncompleteDataWarning(
            f"Missing values stay in {listed(stay, 8)}, which could not be used; the summary says "
            "why. To fill such a column, give a step for it."
        )


def _of_blank_rows(chain: Chain) -> Iterator[BknnWarning]:
    """Warn of rows that were filled although every column in use was missing there."""
    if chain.sweeps <= 1:
        return
    used = {name for step in chain.steps for name in (*step.target, *step.auxiliaries)}
    used -= {step.weights for step in chain.steps}
    filled = np.logical_or.reduce([run.survey.roles.lacks.any(axis=1) for run in chain.runs])
    blank = filled & chain.table.data[list(used)].isna().all(axis=1).to_numpy()
    if blank.any():
        yield IncompleteDataWarning(
            f"No column is known in {chain.table.rows(blank)}, so their values are in effect drawn "
            "at random. If they are no respondents, leave them out with where or exclude."
        )


def _of_unserved(chain: Chain, run: Run) -> Iterator[BknnWarning]:
    step = run.step
    for each in run.survey.unserved:
        # Another step may have filled these cells since.
        empty = np.any([chain.empty(name)[each.rows] for name in step.target], axis=0)
        if not empty.any():
            continue
        if each.lacking is not None:
            why = f"so does {label_text(each.lacking)}, which it is computed from"
        elif each.constraint:
            why = f"{each.constraint} leaves them no donor. Raise it, or k or max_k"
        elif each.rules:
            rules = " and ".join(f"`{rule}`" for rule in each.rules)
            why = f"every donor is excluded by {rules}. Correct these rows, or loosen the rule"
        else:
            why = "there is no admissible donor"
            if step.classes:
                why += ". Widen the classes, or give min_donors"
        rows = named_rows(run.survey, each.rows[empty])
        yield IncompleteDataWarning(f"{listed(step.target)} stays empty in {rows}: {why}.")
