"""`bknn study rounding` and `bknn study paper`."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from bknn_opt._cli.command import announce_compilation, note_lines, outputs, print_json
from bknn_opt._cli.flags import (
    EscapeFormulas,
    Jobs,
    Json,
    Many,
    Reading,
    Seed,
    Setup,
    items,
    method,
    output,
    parsed,
)
from bknn_opt.errors import InputError

_MOST_REPEATS = 10**6
_LARGEST_CLASS = 10**9
# Seconds of the time limit that are kept back from a rounding study.
_TO_START_AND_END = 1.3
_TO_PLOT = 2.0
_TO_PLOT_ALL = 2.5  # for each target
Table = Annotated[Path | None, output("FILE", "Write the whole table.", "--output", "-o")]


def rounding(
    setup: Setup,
    reading: Reading,
    k: Annotated[
        Many, method("5,20", "Values of k. Default: 10. auto is always added.", "--k")
    ] = None,
    class_sizes: Annotated[
        Many, method("all,20", "Split classes into parts with so many recipients; all does not.")
    ] = None,
    tolerances: Annotated[
        Many, method("0.01,0", "For exact selection. Default: 0.01,0.001,0.")
    ] = None,
    draws: Annotated[int, method("N", "At most, for each method.", max=_MOST_REPEATS)] = 200,
    time_limit: Annotated[float, method("SECONDS", "For the whole run; 0 for no limit.")] = 20,
    work_limit: Annotated[
        float, method("WORK", "For a lottery or an exact draw; about seconds.")
    ] = 0.5,
    table: Table = None,
    plot: Annotated[Path | None, output("FILE", "The frontier, as .png, .svg or .pdf.")] = None,
    all_plots: Annotated[Path | None, output("FILE.pdf", "Every plot, one on a page.")] = None,
    json: Json = False,
    escape_formulas: EscapeFormulas = False,
) -> None:
    """Compare the ways to draw donors on your data, and recommend one."""
    started = time.time()  # loading the libraries and the file counts too
    import bknn_opt as bk
    from bknn_opt._checks import not_negative
    from bknn_opt._cli.loading import load, step_from
    from bknn_opt._files import atomic, write_frame
    from bknn_opt.study._rounding_budget import Clock

    sizes = [parsed("--class-sizes", each, int, "all") for each in items(class_sizes)]
    if any(size != "all" and size > _LARGEST_CLASS for size in sizes):
        raise InputError(f"--class-sizes takes at most {_LARGEST_CLASS:,}, or all.")
    varied: dict[str, Any] = {
        "k": [parsed("--k", each, int, "auto") for each in items(k)] or None,
        "class_sizes": [None if size == "all" else size for size in sizes],
        "tolerances": tolerances and [parsed("--tolerances", t, float) for t in items(tolerances)],
    }
    given = {name: value for name, value in varied.items() if value is not None}
    plots = {"--plot": plot, "--all-plots": all_plots}
    with outputs(setup.file, {"--output": table}, plots) as paths:
        loaded = load(setup.file, reading, step_from(setup))
        given |= loaded.step.keywords()
        reserve = _TO_START_AND_END + _TO_PLOT * bool(plot)
        reserve += _TO_PLOT_ALL * bool(all_plots) * len(loaded.step.target)
        if time_limit:
            given["time_limit"] = Clock(not_negative("time_limit", time_limit), started, reserve)
        else:
            given["time_limit"] = None
        study = bk.study.rounding(loaded.data, **given, draws=draws, work_limit=work_limit)
        notes = []
        if table:
            notes = write_frame(study.table, paths["--output"], escape_formulas=escape_formulas)
        if plot:
            # Each in a block of its own, so that a failure names the right file.
            with atomic(paths["--plot"]) as path:
                study.plot().savefig(path, dpi=130)
        if all_plots:
            from matplotlib.backends.backend_pdf import PdfPages

            with atomic(paths["--all-plots"]) as path, PdfPages(path) as pages:
                for target in loaded.step.target:
                    for figure in study.figures(target).values():
                        pages.savefig(figure)
    if json:
        guesses = loaded.table.guesses
        print_json(
            {
                "table": study.table,
                "recommendations": study.recommendations,
                "frontier": study.frontier,
                "seed": study.seed,
                "guesses": guesses,
                "notes": [*notes, *study.notes],
            }
        )
    else:
        written = [f"Wrote {path}" for path in (table, plot, all_plots) if path]
        typer.echo("\n".join([*loaded.describe(), study.summary(), *written, *note_lines(notes)]))


def paper(
    replicates: Annotated[int, method("N", "Response sets in each case.", max=_MOST_REPEATS)] = 100,
    imputations: Annotated[
        int, method("N", "For each response set and method.", max=_MOST_REPEATS)
    ] = 100,
    seed: Seed = None,
    jobs: Jobs = None,
    table: Table = None,
    json: Json = False,
) -> None:
    """Repeat the paper's simulation on MU284, beside its published figures."""
    import bknn_opt as bk
    from bknn_opt._files import write_frame

    announce_compilation()
    with outputs(None, {"--output": table}, {}) as paths:
        study = bk.study.paper(
            replicates=replicates, imputations=imputations, n_jobs=jobs, rng=seed
        )
        if table:
            write_frame(study.table, paths["--output"])
    if json:
        print_json({"table": study.table, "variance": study.variance, "seed": study.seed})
    else:
        typer.echo(study.summary() + (f"\nWrote {table}" if table else ""))
