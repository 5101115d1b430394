"""The labelled tables that several results share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._chain.structure import Followed
from bknn_opt._engine.influential import influential_cells
from bknn_opt._engine.plausibility import Check
from bknn_opt._engine.records import Calibrated, DrawnRecord, Record, Run, Runs
from bknn_opt._engine.strain import strains_in
from bknn_opt._messages.checks import message, subject
from bknn_opt._neighbours import distances
from bknn_opt._problem import at_slots
from bknn_opt._selection.methods import method_of
from bknn_opt._selection.sampling import LotterySummary
from bknn_opt._selection.variance import paper_variance
from bknn_opt._survey.groups import ImputationClass
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import Columns
from bknn_opt._table.ledger import Entry


def objects(items: Sequence[Any]) -> np.ndarray:
    """A one-dimensional array, even of tuples."""
    return np.fromiter(items, dtype=object, count=len(items))


def joined(parts: Sequence[np.ndarray], dtype: Any = float) -> np.ndarray:
    return np.concatenate(parts) if len(parts) else np.zeros(0, dtype)


def class_column(groups: Sequence[ImputationClass], lengths: Sequence[int] | int) -> pd.Series:
    names = pd.Series(objects([group.label for group in groups])).infer_objects()
    return names.repeat(lengths).reset_index(drop=True)


def by_class_and_variable(
    survey: Survey, groups: Sequence[ImputationClass], **values: Sequence[np.ndarray]
) -> pd.DataFrame:
    """A row for each class and balancing column, from one (q,) array a class."""
    columns = survey.balancing.columns
    return pd.DataFrame(
        {
            "class": class_column(groups, len(columns)),
            "target": np.tile(objects([each.target for each in columns]), len(groups)),
            "variable": np.tile(objects([each.name for each in columns]), len(groups)),
            **{name: joined(parts) for name, parts in values.items()},
        }
    )


def class_sizes(survey: Survey) -> pd.DataFrame:
    groups = survey.classes
    return pd.DataFrame(
        {
            "class": class_column(groups, 1),
            "rows": [len(group.rows) - group.borrowed for group in groups],
            "recipients": [len(group.recipients) for group in groups],
            "donors": [group.n_donors for group in groups],
        }
    )


def pairs(survey: Survey, records: Sequence[Record], *, drawn: bool = False) -> pd.DataFrame:
    """A row for each pair of recipient and neighbour, or only for the pairs that were `drawn`."""
    recipient_rows = []
    donor_rows = []
    probabilities = []
    donor_distances = []
    for each in records:
        donors = each.donors
        psi = each.psi
        if drawn and isinstance(each, DrawnRecord):
            donors = each.chosen[:, None]
            psi = at_slots(psi, each.selected.draw.slots)[:, None]
        real = donors >= 0
        recipient_rows.append(each.group.recipients.repeat(real.sum(axis=1)))
        donor_rows.append(each.group.rows[donors[real]])
        probabilities.append(psi[real])
        donor_distances.append(distances(each.problem, donors)[real])
    recipient = joined(recipient_rows, np.int64)
    donor = joined(donor_rows, np.int64)
    table = {
        "recipient": survey.names(recipient),
        "donor": survey.names(donor),
        "probability": joined(probabilities),
        "distance": joined(donor_distances),
        "class": class_column(survey.active, [len(part) for part in recipient_rows]),
        "recipient_row": recipient,
        "donor_row": donor,
    }
    return pd.DataFrame(table).sort_values("recipient_row", kind="stable", ignore_index=True)


def selection(runs: Sequence[Run]) -> pd.DataFrame:
    own = ["method", "changed", "gap_before", "gap_after", "outcome", "proved"]
    read = attrgetter(*own, "draw.landed", "draw.dropped")
    rows = [(run.number, r.group.label, *read(r.selected)) for run in runs for r in run.records]
    table = pd.DataFrame(rows, columns=["draw", "class", *own, "landed", "dropped"])
    return table.astype({"proved": "boolean"})


def lottery(run: Run) -> pd.DataFrame:
    rows = [(r.group.label, *r.selected.lottery) for r in run.balanced if r.selected.lottery]
    return pd.DataFrame(rows, columns=["class", *LotterySummary._fields])


def variance(runs: Sequence[Run]) -> pd.DataFrame:
    survey = runs[0].survey
    values = survey.values
    method = method_of(runs[0].step)
    paper = np.zeros(len(values.numeric))
    records = runs[0].records
    if not values.copies:  # its formula is for copied values
        paper[:] = np.nan
        records = ()
    for each in records:
        group = each.group
        y, weight, _ = values.tracked(group.rows, group.recipients, each.donors, survey.roles.d)
        for t, name in enumerate(values.numeric):
            j = weight[:, t] > 0
            problem = each.problem
            x = problem.x[:, [column.target == name for column in survey.balancing.columns]]
            paper[t] += paper_variance(x, y[:, t], problem.d[j], each.donors[j], each.psi[j])
    draws = [each.selected.draw for run in runs for each in run.balanced]
    flight = sum((each.flight for each in draws), np.zeros(len(paper))) / len(runs)
    landing = sum((each.landing for each in draws), np.zeros(len(paper))) / len(runs)
    table = pd.DataFrame({"paper": paper, "flight": flight, "landing": landing})
    repairs = not all(method.keeps_psi(len(each.psi), bool(each.cap)) for each in runs[0].balanced)
    index = pd.Index(objects(list(values.numeric)), name="target").infer_objects()
    return table.assign(total=flight + landing, before_repair=repairs).set_index(index)


def checks(found: Iterable[tuple[Run, Check]]) -> pd.DataFrame:
    rows = []
    for run, each in found:
        words = message(run, each) if each.worth_seeing or not each.passed else None
        rows.append((*each._replace(subject=subject(run, each)), words))
    return pd.DataFrame(rows, columns=[*Check._fields, "message"]).astype({"passed": bool})


def ledger(table: Columns, entries: Sequence[tuple[int, Entry]]) -> pd.DataFrame:
    sizes = [len(entry.rows) for _, entry in entries]
    rows = joined([entry.rows for _, entry in entries], np.int64)
    donors = joined([entry.donors for _, entry in entries], np.int64)
    how = np.array([entry.how for _, entry in entries], str).repeat(sizes)
    names = table.labels.take(donors).to_flat_index()
    deduced = how == "deduced"
    found = {
        "step": np.array([number for number, _ in entries], np.int64).repeat(sizes),
        "column": objects([entry.column for _, entry in entries]).repeat(sizes),
        "recipient": table.labels.take(rows).to_flat_index(),
        "donor": names.astype(object).where(~deduced, None) if deduced.any() else names,
        "how": how,
        "recipient_row": rows,
        "donor_row": np.where(deduced, -1, donors),
    }
    order = ["step", "recipient_row"]
    return pd.DataFrame(found).sort_values(order, kind="stable", ignore_index=True)


def structure(table: Columns, followed: Sequence[Followed]) -> pd.DataFrame:
    labels = table.labels.to_flat_index()
    rows = [
        (
            each.kind,
            each.rule,
            each.columns,
            each.guessed,
            each.support,
            len(each.exceptions),
            len(each.broken),
            labels[each.exceptions].tolist(),
            labels[each.broken].tolist(),
        )
        for each in followed
    ]
    names = ["kind", "rule", "columns", "guessed", "support", "exceptions", "broken"]
    types = {"guessed": bool, "support": "Int64", "exceptions": int, "broken": int}
    return pd.DataFrame(rows, columns=[*names, "exception_rows", "broken_rows"]).astype(types)


def strain(plans: Iterable[Calibrated]) -> pd.DataFrame:
    rows = []
    for plan in plans:
        for each in strains_in(plan):
            where = each.group.label, each.target, each.level, each.variable.name
            totals = np.array(each.means) * each.weights.sum()
            effect = len(each.others), *totals, each.shift
            causes = zip(plan.survey.names(each.causes), each.shares, each.causes, strict=True)
            rows += [(name, share, *where, *effect, row) for name, share, row in causes]
    names = ["recipient", "share", "class", "target", "level", "variable"]
    return pd.DataFrame(rows, columns=[*names, "others", "expected", "nearest", "shift", "row"])


def influential(draws: Iterable[Runs]) -> pd.DataFrame:
    rows = []
    for runs in draws:
        survey = runs.first.survey
        for t, entry in enumerate(runs.given):
            if len(entry.rows) and entry.column in survey.values.numeric:
                recipients, donors, *figures = influential_cells(runs, t)
                labels = map(survey.names, (recipients, donors))
                cells = zip(*labels, *figures, recipients, donors, strict=True)
                rows += [(entry.column, *cell) for cell in cells]
    names = ["target", "recipient", "donor", "value", "nearest", "share", "effect"]
    table = pd.DataFrame(rows, columns=[*names, "recipient_row", "donor_row"])
    return table.sort_values("effect", key=abs, ascending=False, kind="stable", ignore_index=True)
