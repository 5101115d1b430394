"""Where an output goes: its format, whether it may be written there, and writing it atomically."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bknn_opt._files.formats.detection import BY_SUFFIX, COMPRESSED, NAMES, table_suffix
from bknn_opt._files.paths import cause, user_path
from bknn_opt.errors import InputError

_WRITABLE = [suffix for suffix in BY_SUFFIX if suffix not in (".xlsm", ".sas7bdat")]
# Bytes to append when testing for a full disk: more than a file's last block can have free.
_PROBE = 8192


def output_format(path: Path) -> str:
    """The format that an output's name asks for."""
    suffix = table_suffix(path)
    if suffix == ".sas7bdat":
        raise InputError(f"Cannot write {path}: only SAS writes sas7bdat. It imports .xpt.")
    if suffix not in _WRITABLE:
        raise InputError(
            f"Cannot write {path}: its ending must name a format, one of {', '.join(_WRITABLE)}."
        )
    if path.suffix.lower() in COMPRESSED and NAMES[BY_SUFFIX[suffix]] != "text":
        raise InputError(f"Cannot write {path}: only text is compressed, as in .csv.gz.")
    return BY_SUFFIX[suffix]


def check_output(
    path: str | os.PathLike[str],
    source_path: str | os.PathLike[str] | None,
    *,
    overwrite_input: bool = False,
) -> None:
    """Refuse, before any work is done, a table that could not or must not be written."""
    path = user_path(path)
    target = _writable_target(path)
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
    if format == "xlsx" and _count_sheets(source) > 1:
        raise InputError(
            f"Replacing {path} would destroy its other sheets. Write to another file instead."
        )
    if zipfile.is_zipfile(source) and not _count_sheets(source):
        raise InputError(f"{path} is a zip archive. Write to another file instead.")


def _count_sheets(path: Path) -> int:
    """How many sheets a workbook has; 0 if the file is not a workbook."""
    try:
        with zipfile.ZipFile(path) as archive:
            return len(re.findall(rb"<(?:\w+:)?sheet ", archive.read("xl/workbook.xml")))
    except (zipfile.BadZipFile, KeyError):
        return 0


def _writable_target(path: Path) -> Path:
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
    """A temporary file that replaces `path` if the block succeeds, and is deleted otherwise."""
    path = user_path(path)
    target = _writable_target(path)
    ending = path.suffix
    if ending.lower() in COMPRESSED:
        ending = table_suffix(path) + ending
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
        # The writer knew only the temporary name, which means nothing to the user.
        error.args = (str(error).replace(str(temporary), str(path)),)
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def reporting_full_disk(path: Path) -> Iterator[None]:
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
    """Append `size` bytes to a file whose writing failed, so that a full disk raises OSError."""
    with path.open("ab") as file:
        file.write(bytes(size))
        file.flush()
        os.fsync(file.fileno())
