"""The order of a run: in each class k and ψ, and then the draw."""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.parallel import on_workers
from bknn_opt._compute.random import seed_from, substream
from bknn_opt._engine.calibrate import calibrate, last_k, search_in
from bknn_opt._engine.records import Calibrated, Record, Run
from bknn_opt._selection.methods import method_of
from bknn_opt._selection.urn import Urn
from bknn_opt._step import Step
from bknn_opt._survey.survey import Survey, Unserved
from bknn_opt.errors import InputError

_MAX_DRAWN_CELLS = 500_000_000
_MOST_REASONS = 50  # rows of a class whose rules are named; each costs a pass over it


def calibrate_all(survey: Survey) -> Calibrated | None:
    """None if some class is infeasible; `diagnose_all` then says why."""
    if survey.whole:
        whole = calibrate(survey.whole, survey.step)
        return None if whole is None else Calibrated(survey, whole.parts, whole)
    work = [(group, survey.step) for group in survey.active]
    found = on_workers(calibrate, work, survey.step.n_jobs, "Calibrating classes")
    records = tuple(each for each in found if each is not None)
    return Calibrated(survey, records) if len(records) == len(found) else None


def unserved_in(survey: Survey) -> list[Unserved]:
    """The recipients that no fallback can give a donor, by their reason."""
    by_reason: dict[tuple[tuple[str, ...], bool], list[int]] = {}
    for group in survey.active:
        search = search_in(group)
        if len(stranded := group.recipients[search.stranded(1)]):
            for place, row in enumerate(stranded):
                rules = tuple(survey.excluding_rules(group, row)) if place < _MOST_REASONS else ()
                by_reason.setdefault((rules, False), []).append(row)
        elif len(crowded := search.crowded_out(last_k(group.problem, survey.step))):
            by_reason.setdefault(((), True), []).extend(group.recipients[crowded])

    def members(rows: list[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(survey.units.leader, rows)) if survey.units else np.sort(rows)

    return [Unserved(members(rows), *reason) for reason, rows in by_reason.items()]


def draw(calibrated: Calibrated, step: Step, n: int = 1, first: int = 0) -> list[Run]:
    """`n` independent draws, numbered from `first`, with the step's way of selecting and its
    `rng`."""
    survey, records, seed = calibrated.survey, calibrated.records, seed_from(step.rng)
    if n * len(survey.recipients) > _MAX_DRAWN_CELLS:
        raise InputError(
            f"{n:,} draws for {len(survey.recipients):,} recipients exceed the limit of "
            f"{_MAX_DRAWN_CELLS:,} donors in one call. Make several calls."
        )

    def urn(each: Record) -> Urn:
        targets, parts = survey.targets(each.group, each.donors), tuple(map(urn, each.parts))
        return Urn(each.problem, each.donors, each.psi, targets, each.group.kept, parts)

    drawn = [calibrated.whole] if calibrated.whole else records
    method, urns = method_of(step), [urn(each) for each in drawn]
    if (key := method.preparation()) is not None:
        if key not in calibrated.prepared:
            calibrated.prepared[key] = on_workers(
                method.prepare, [(each,) for each in urns], step.n_jobs, "Building lotteries"
            )
        urns = [u._replace(prepared=p) for u, p in zip(urns, calibrated.prepared[key], strict=True)]
    work = [
        (each, [substream(seed, "draw", record.group.key, first + i) for i in range(n)])
        for each, record in zip(urns, drawn, strict=True)
    ]
    found = on_workers(method.draw, work, step.n_jobs, "Drawing donors")
    runs = []
    for i in range(n):
        selected, whole = [draws[i] for draws in found], None
        if calibrated.whole:
            selected, whole = work[0][0].split(selected[0]), calibrated.whole.drawn(selected[0])
        classes = tuple(record.drawn(each) for record, each in zip(records, selected, strict=True))
        runs.append(Run(survey, classes, step, seed, first + i, whole))
    return runs
