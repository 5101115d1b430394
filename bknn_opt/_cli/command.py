"""What every command shares: groups of flags, exit statuses, and all-or-nothing output."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperCommand

from bknn_opt._checks import OptionError
from bknn_opt._faults import SeveralErrors
from bknn_opt._wording import flag_for
from bknn_opt.errors import BknnWarning, InfeasibleError, InputError, SolverError

INFEASIBLE = 3

_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_ENDINGS = {
    "--report": (".html", ".htm"),
    "--write-job": (".toml",),
    "--plot": (".png", ".svg", ".pdf"),
    "--all-plots": (".pdf",),
}


class Command(TyperCommand):
    """Says so when a flag that takes one value is repeated, since the earlier ones are dropped."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # Older releases of typer would crash on it in a path, before `_checked` sees the value.
        if nulls := [each for each in args if "\0" in each]:
            ctx.fail(f"{nulls[0]!r} holds a null character.")
        *_, met = self.make_parser(ctx).parse_args(list(args))
        for flag, count in Counter(met).items():
            if count > 1 and not (flag.multiple or getattr(flag, "is_flag", False)):
                typer.echo(f"Note: {flag.opts[0]} takes one value; the last one counts.", err=True)
        return super().parse_args(ctx, args)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Spread each dataclass parameter into its flags, and turn errors into exit statuses."""
    own = inspect.signature(function, eval_str=True).parameters
    groups: dict[str, Any] = {
        name: inspect.signature(each.annotation, eval_str=True).parameters
        for name, each in own.items()
        if isinstance(each.annotation, type) and dataclasses.is_dataclass(each.annotation)
    }
    flat: list[inspect.Parameter] = []
    for name, parameter in own.items():
        flat += groups[name].values() if name in groups else [parameter]

    @functools.wraps(function)
    def run(**values: Any) -> None:
        def work() -> None:
            for name, value in values.items():
                values[name] = _checked(value)
            for name, fields in groups.items():
                values[name] = own[name].annotation(**{each: values.pop(each) for each in fields})
            function(**values)

        if failure := _attempt(work):
            message, status = failure
            typer.echo(message, err=True)
            raise typer.Exit(status)

    flat.sort(key=lambda each: each.default is not each.empty)  # --help lists the required first
    keywords = [each.replace(kind=each.KEYWORD_ONLY) for each in flat]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in flat}
    return run


def _checked(value: Any) -> Any:
    """A flag's value, refused if it holds a null byte or undecodable text."""
    if isinstance(value, list):
        return [_checked(each) for each in value]
    if isinstance(value, str) and _NOT_TEXT.search(value):
        raise InputError(f"{value!a} holds a null byte, or is not in the terminal's encoding.")
    if isinstance(value, Path):
        from bknn_opt._files import user_path

        return user_path(value)
    return value


class _FileTooLargeError(MemoryError):
    """Memory ran out where the method's options make no difference."""


@contextmanager
def handling(verb: str, path: Path) -> Iterator[None]:
    """Name the file if memory runs out while it is read or written."""
    try:
        yield
    except MemoryError:
        raise _FileTooLargeError(
            f"out of memory while {verb} {path}. The whole table is held in memory: free some, "
            "or save the input with fewer columns or rows."
        ) from None


def _attempt(work: Callable[[], None]) -> tuple[str, int] | None:
    """The message and exit status of a failure. Returning lets go of any progress bar first."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BknnWarning)  # each command prints its own
            work()
    except InfeasibleError as error:
        from bknn_opt._messages.verdicts import error_message
        from bknn_opt._results.base import record_of

        message = error_message(record_of(error.diagnosis), flags=True)
        return "\n".join([*getattr(error, "__notes__", ()), message]), INFEASIBLE
    except InputError as error:
        return f"Error: {_with_flags(error)}", 2
    except (SolverError, _FileTooLargeError) as error:
        return f"Error: {error}", 1
    except MemoryError:
        return "Error: out of memory. Lower --k, or split the file with --classes.", 1
    except KeyboardInterrupt:
        return "Interrupted.", 130
    return None


def _with_flags(error: InputError) -> str:
    if isinstance(error, SeveralErrors):
        return error.worded(_with_flags)
    if isinstance(error, OptionError):
        return f"{flag_for(error.keyword)} {error.problem}"
    return str(error)


@functools.cache
def announce_compilation() -> None:
    """Say so, once, if a kernel is not in the cache."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                typer.echo("Compiling the numerical kernels; later runs skip this.", err=True)

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Announcer())


@contextmanager
def outputs(
    source: Path | None, tables: dict[str, Path | None], others: dict[str, Path | None]
) -> Iterator[dict[str, Path]]:
    """Check the outputs before any work, and give a temporary file for each flag that was set.

    They take their real names together, and only if the block ends well.
    """
    from bknn_opt._files import atomic, check_output

    wanted = {flag: path for flag, path in (tables | others).items() if path is not None}
    taken = {} if source is None else {source.resolve(): "the input"}
    for flag, path in wanted.items():
        if flag in tables:
            check_output(path, None)
        if flag in _ENDINGS and path.suffix.lower() not in _ENDINGS[flag]:
            raise InputError(f"{flag} cannot write {path}. It takes {', '.join(_ENDINGS[flag])}.")
        other = taken.setdefault(path.resolve(), flag)
        if other != flag:
            raise InputError(f"{flag} names {path}, the same file as {other}. Choose another name.")
    with ExitStack() as stack:
        yield {flag: stack.enter_context(atomic(path)) for flag, path in wanted.items()}


def note_lines(notes: list[str]) -> list[str]:
    """The writers' notes as they are printed."""
    from bknn_opt._files import FORMULA_WARNING

    return [f"{'Warning' if FORMULA_WARNING in note else 'Note'}: {note}" for note in notes]


def warnings_as_json(issued: Iterable[BknnWarning]) -> list[dict[str, str]]:
    return [{"kind": type(each).__name__, "message": str(each)} for each in issued]


def print_json(content: dict[str, Any]) -> None:
    """Tables become lists of objects, and missing values become null."""
    import numpy as np
    import pandas as pd

    def plain(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return value.astype(object).where(value.notna(), None).to_dict("records")
        return value.item() if isinstance(value, np.generic) else str(value)

    typer.echo(json.dumps(content, default=plain, indent=2, allow_nan=False))
