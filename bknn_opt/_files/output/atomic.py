"""Where output may go, and putting it there whole or not at all."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bknn_opt._files.formats.detection import COMPRESSED, output_format, table_suffix
from bknn_opt._files.formats.excel import count_sheets
from bknn_opt._files.paths import cause, user_path
from bknn_opt.errors import InputError

# More than the room that is left in a file's last block.
_PROBE = 8192


def check_output(
    path: str | os.PathLike[str],
    source_path: str | os.PathLike[str] | None,
    *,
    overwrite_input: bool = False,
) -> None:
    """Refuse, before any work is done, a table that could not or must not be written."""
    path = user_path(path)
    target = _target(path)
    format = output_format(path)
    if format == "parquet" and re.search("[\ud800-\udfff]", str(target.parent)):
        raise InputError(f"Cannot write {path}: for Parquet, the folder's name must be in UTF-8.")
    source = None if source_path is None else user_path(source_path)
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
    if zipfile.is_zipfile(source) and not count_sheets(source):
        raise InputError(f"{path} is a zip archive. Write to another file instead.")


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
    path = user_path(path)
    target = _target(path)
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
        with path.open("ab") as file:
            file.write(bytes(_PROBE))
            file.flush()
            os.fsync(file.fileno())
        raise
