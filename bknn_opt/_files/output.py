"""Where output may go, and putting it there whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bknn_opt._files.excel import count_sheets
from bknn_opt._files.formats import output_format
from bknn_opt.errors import InputError


def check_output(
    path: str | os.PathLike[str],
    source_path: str | os.PathLike[str] | None,
    *,
    overwrite_input: bool = False,
) -> None:
    """Refuse, before any work is done, a table that could not or must not be written."""
    path = Path(path).expanduser()
    target = _target(path)
    format = output_format(path)
    source = None if source_path is None else Path(source_path).expanduser()
    if source is None or not (target.exists() and source.exists() and target.samefile(source)):
        return
    if not overwrite_input:
        raise InputError(
            f"{path} is the input file. Choose another name, or give --overwrite-input."
        )
    if format == "xlsx" and count_sheets(source) > 1:
        raise InputError(
            f"Replacing {path} would destroy its other sheets. Write to another file instead."
        )


def _target(path: Path) -> Path:
    """The file that writing to `path` replaces: a link's target, so that the link survives."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            reason = "it is a folder"
        elif not target.parent.is_dir():
            reason = f"there is no folder {path.parent}"
        elif target.exists() and not target.is_file():
            reason = "it is not an ordinary file"
        elif not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
            reason = "permission denied"
        else:
            return target
    except OSError as error:
        reason = str(error.strerror)
    raise InputError(f"Cannot write {path}: {reason}.")


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file beside `path` that replaces it if the block ends well, and else goes."""
    path = Path(path).expanduser()
    target = _target(path)
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        temporary.touch(exist_ok=False)
        if target.exists():
            # Before any data goes in: the file being replaced may be confidential.
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)
