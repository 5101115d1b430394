"""Putting a file in place whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bknn_opt._files.formats.detection import COMPRESSED, table_suffix
from bknn_opt._files.paths import cause, user_path
from bknn_opt.errors import InputError

# More than the room that is left in a file's last block.
_PROBE = 8192


def writable_target(path: Path) -> Path:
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
    path = user_path(path)
    target = writable_target(path)
    ending = (table_suffix(path) if path.suffix.lower() in COMPRESSED else "") + path.suffix
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{ending}")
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
        raise InputError(f"Cannot write {path}: {cause(error)}.") from error
    except InputError as error:
        # Whoever wrote in the block knew only the temporary name.
        error.args = (str(error).replace(str(temporary), str(path)),)
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def blaming_the_disk(path: Path) -> Iterator[None]:
    """If the block fails and the file cannot grow, raise the system's reason instead.

    Some libraries report a full disk as a fault of the data, or not at all.
    """
    try:
        yield
    except (MemoryError, OSError):
        raise
    except Exception:
        check_room(path, _PROBE)
        raise


def check_room(path: Path, size: int) -> None:
    """Append so many bytes to a failed file, to let the system say if the disk is full."""
    with path.open("ab") as file:
        file.write(bytes(size))
        file.flush()
        os.fsync(file.fileno())
