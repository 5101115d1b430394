"""The `bknn` command. Each module parses, calls and prints; heavy imports wait until a run."""

from __future__ import annotations

import io
import signal
import sys

import typer

from bknn_opt import __version__
from bknn_opt._cli import complete, diagnose, example, impute, study
from bknn_opt._cli.command import Command, command

app = typer.Typer(
    help="Balanced k-nearest-neighbour imputation: fill a survey's missing values with real ones "
    "from similar respondents, keeping the auxiliaries' weighted totals.",
    epilog="Exit status: 0 done, 1 internal or solver failure, 2 bad input, 3 infeasible.",
    no_args_is_help=True,
    add_completion=False,
    # A decorated traceback would print local variables, and so confidential data.
    pretty_exceptions_enable=False,
)
studies = typer.Typer(help="Monte Carlo studies.", no_args_is_help=True)

for function in (example.example, impute.impute, diagnose.diagnose, complete.complete):
    app.command(cls=Command)(command(function))
for experiment in (study.rounding, study.paper):
    studies.command(cls=Command)(command(experiment))
app.add_typer(studies, name="study")


@app.callback(invoke_without_command=True)
def _version(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    if version:
        typer.echo(f"bknn {__version__}")
        raise typer.Exit


def main() -> None:
    # Ending like Ctrl-C lets temporary files be removed.
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) == signal.SIG_DFL:  # nohup ignores SIGHUP
            signal.signal(number, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="bknn")
