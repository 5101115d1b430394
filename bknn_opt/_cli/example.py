"""`bknn example`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from bknn_opt._cli.command import outputs
from bknn_opt.errors import InputError


def example(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Its ending sets the format.")],
    infeasible: Annotated[
        bool, typer.Option("--infeasible", help="Blank the ten largest municipalities instead.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Write MU284 with 30% nonresponse in RMT85, to try things on."""
    from bknn_opt import datasets
    from bknn_opt._files import write_frame

    if file.exists() and not force:
        raise InputError(f"{file} exists. Choose another name, or give --force to replace it.")
    data = datasets.example(infeasible)
    with outputs(None, {"FILE": file}, {}) as paths:
        write_frame(data, paths["FILE"])
    start = f"bknn {'diagnose' if infeasible else 'impute'} {shlex.quote(str(file))}"
    end = "" if infeasible else " -o imputed.csv"
    typer.echo(
        f"Wrote {file}: {len(data)} Swedish municipalities (Särndal, Swensson and Wretman, 1992), "
        f"{data['RMT85'].isna().sum()} without RMT85.\n"
        f"Try: {start} --target RMT85 --aux P85,P75,CS82 --id LABEL{end}"
    )
