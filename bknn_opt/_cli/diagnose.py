"""`bknn diagnose`."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import typer

from bknn_opt._cli.command import INFEASIBLE, outputs, print_json
from bknn_opt._cli.flags import Json, Reading, Report, Setup, Solving

if TYPE_CHECKING:
    from bknn_opt import Diagnosis


def diagnose(
    setup: Setup, reading: Reading, solving: Solving, report: Report = None, json: Json = False
) -> None:
    """Say whether balance is feasible and what it costs; name the rows and give remedies."""
    import bknn_opt as bk
    from bknn_opt._cli.loading import load, step_from
    from bknn_opt._messages.verdicts import summary
    from bknn_opt._results.base import record_of

    with outputs(setup.file, {}, {"--report": report}) as paths:
        loaded = load(setup.file, reading, step_from(setup, solving))
        diagnosis = bk.diagnose(loaded.data, **loaded.step.keywords())
        if report:
            bk.report.write(diagnosis, paths["--report"], notes=loaded.table.guesses)
    if json:
        print_json(as_json(diagnosis, loaded.table.guesses))
    else:
        lines = [*loaded.describe(), summary(record_of(diagnosis), flags=True)]
        if report:
            lines.append(f"Wrote {report}")
        typer.echo("\n".join(lines))
    if not diagnosis.feasible:
        raise typer.Exit(INFEASIBLE)


def as_json(diagnosis: Diagnosis, guesses: list[str]) -> dict[str, Any]:
    from bknn_opt._messages.verdicts import failed_checks
    from bknn_opt._results.base import record_of

    names = ("feasible", "minimal_k", "seed", "classes", "conflicts", "direction")
    return {name: getattr(diagnosis, name) for name in names} | {
        "culprits": diagnosis.culprits.drop(columns="row"),
        "strain": diagnosis.strain.drop(columns="row"),
        "findings": failed_checks(record_of(diagnosis)),
        "remedies": [dataclasses.asdict(remedy) for remedy in diagnosis.remedies],
        "guesses": guesses,
    }
