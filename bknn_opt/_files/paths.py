"""Paths as users give them, and the system's reasons for refusing one."""

from __future__ import annotations

import errno
import os
from contextlib import suppress
from pathlib import Path

from bknn_opt.errors import InputError


def user_path(given: str | os.PathLike[str]) -> Path:
    """The path with `~` expanded, if a file could have such a name."""
    path = Path(given)
    try:
        with suppress(RuntimeError):  # ~name is an ordinary name if there is no such user
            path = path.expanduser()
        path.stat()
    except ValueError:
        raise InputError(f"{os.fspath(given)!r} cannot be the name of a file.") from None
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR):
            raise InputError(f"Cannot use {path}: {cause(error)}.") from None
    return path


def cause(error: OSError) -> str:
    """The system's reason, such as 'No space left on device', without a library's additions."""
    return os.strerror(error.errno) if error.errno else str(error).rstrip(".")
