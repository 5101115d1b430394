"""The order of a run: in each class k and ψ, and then the draw."""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.parallel import on_workers
from bknn_opt._compute.random import seed_from, substream
from bknn_opt._engine.calibrate import calibrate, last_k, search_in
from bknn_opt._engine.records import Calibrated, Record, Run
from bknn_opt._problem import Constraint
from bknn_opt._selection.methods import method_of
from bknn_opt._selection.sampling import SamplingProblem
from bknn_opt._step import Step
from bknn_opt._survey.groups import ActiveClass
from bknn_opt._survey.survey import Survey, Unserved
from bknn_opt.errors import InputError

_MAX_DRAWN_CELLS = 500_000_000
_MOST_REASONS = 50  # rows of a class whose rules are named; each costs a pass over it


def calibrate_all(survey: Survey) -> Calibrated | None:
    """None if some class is infeasible; `diagnose_all` then says why."""
    groups = [survey.whole] if survey.whole else survey.active
    work = [(group, survey.step) for group in groups]
    found = on_workers(calibrate, work, survey.step.n_jobs, "Calibrating classes")
    records = [each for each in found if each is not None]
    return Calibrated.of(survey, records) if len(records) == len(found) else None


def unserved_in(survey: Survey) -> list[Unserved]:
    """The recipients that no fallback can give a donor, by their reason."""
    by_reason: dict[tuple[tuple[str, ...], Constraint | None], list[int]] = {}

    def note(group: ActiveClass) -> None:
        search = search_in(group)
        if len(stranded := group.recipients[search.stranded(1)]):
            for place, row in enumerate(stranded):
                rules = survey.rules.excluding(row, group.rows) if place < _MOST_REASONS else []
                by_reason.setdefault((tuple(rules), None), []).append(row)
        elif shortage := search.shortage(last_k(group.problem, survey.step)):
            rows = group.recipients[shortage.left_over]
            by_reason.setdefault(((), shortage.constraint), []).extend(rows)

    for group in survey.active:
        note(group)
    if survey.whole and not by_reason:  # the classes may need the same donors
        note(survey.whole)

    def members(rows: list[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(survey.units.leader, rows)) if survey.units else np.sort(rows)

    return [Unserved(members(rows), *reason) for reason, rows in by_reason.items()]


def draw(calibrated: Calibrated, step: Step, n: int = 1, first: int = 0) -> list[Run]:
    """`n` independent draws, numbered from `first`, with the step's way of selecting and its
    `rng`."""
    survey = calibrated.survey
    records = calibrated.records
    seed = seed_from(step.rng)
    if n * len(survey.recipients) > _MAX_DRAWN_CELLS:
        raise InputError(
            f"{n:,} draws for {len(survey.recipients):,} recipients exceed the limit of "
            f"{_MAX_DRAWN_CELLS:,} donors in one call. Make several calls."
        )

    method = method_of(step)
    drawn = [calibrated.whole] if calibrated.whole else records
    problems = [sampling_problem(survey, each) for each in drawn]
    if (key := method.preparation()) is not None:
        if key not in calibrated.prepared:
            calibrated.prepared[key] = on_workers(
                method.prepare, [(each,) for each in problems], step.n_jobs, "Building lotteries"
            )
        pairs = zip(problems, calibrated.prepared[key], strict=True)
        problems = [each._replace(prepared=prepared) for each, prepared in pairs]
    work = [
        (each, [substream(seed, "draw", record.group.key, first + i) for i in range(n)])
        for each, record in zip(problems, drawn, strict=True)
    ]
    found = on_workers(method.draw, work, step.n_jobs, "Drawing donors")

    runs = []
    for i in range(n):
        selected = [draws[i] for draws in found]
        whole = None
        if calibrated.whole:
            whole = calibrated.whole.drawn(selected[0])
            selected = problems[0].by_class(selected[0])
        classes = tuple(record.drawn(each) for record, each in zip(records, selected, strict=True))
        runs.append(Run(survey, classes, step, seed, first + i, whole))
    return runs


def sampling_problem(survey: Survey, record: Record) -> SamplingProblem:
    group = record.group
    cells = record.cells
    return SamplingProblem(
        cells,
        record.psi,
        survey.values.tracked(group.rows, group.recipients, record.donors, survey.roles.d),
        extended=cells if group.extended is group.problem else group.extended.cells(record.donors),
        classes=tuple(sampling_problem(survey, each) for each in record.parts),
        cap=record.cap,
    )
