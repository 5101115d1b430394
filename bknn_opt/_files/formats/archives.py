"""Compressed files, and zip archives that hold one table."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, gettempdir
from typing import Any

from bknn_opt._files.formats.detection import BY_SUFFIX, COMPRESSED, table_suffix
from bknn_opt._files.paths import cause
from bknn_opt._files.remarks import Remarks
from bknn_opt._wording import listed
from bknn_opt.errors import InputError

_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# Surveys shrink 5 to 50 times. A small file may expand further, since that costs little.
_MOST_EXPANSION, _ALWAYS_ALLOWED = 200, 2**26
_CHUNK = 2**20
_DOCUMENTATION = re.compile(
    r".*(read.?me|licen[cs]e|copying|citation|code.?book|dictionary|manifest|notes).*\.txt", re.I
)
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextmanager
def unpacked(path: Path, guesses: Remarks) -> Iterator[Path]:
    """The file itself, or a temporary copy of the table that is packed in it."""
    with path.open("rb") as file:
        start = file.read(16)
    opener = next((each for sign, each in _OPENERS.items() if re.match(sign, start)), None)
    limit = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * path.stat().st_size)
    if opener:
        if path.suffix.lower() not in COMPRESSED:
            guesses.add("compressed, although its name does not say so")
        suffix, chunks = table_suffix(path), _chunks(opener, path, limit)
    elif start.startswith(b"PK") and (member := _member(path, limit, guesses)):
        suffix = PurePosixPath(member).suffix.lower()
        chunks = _chunks(lambda _: _open_member(path, member), path, limit)
    else:
        yield path
        return
    with TemporaryDirectory(prefix="bknn-") as folder:
        # Never under the member's own name, which could point outside the folder.
        copy = Path(folder, "table" + (suffix if suffix in BY_SUFFIX else ""))
        try:
            with copy.open("wb") as target:
                target.writelines(chunks)
        except OSError as error:
            raise InputError(f"It cannot be unpacked in {gettempdir()}: {cause(error)}.") from error
        yield copy


def _chunks(opener: Callable[[Path], Any], path: Path, limit: int) -> Iterator[bytes]:
    size = 0
    try:
        with opener(path) as stream:
            while size <= limit and (chunk := stream.read(_CHUNK)):
                size += len(chunk)
                yield chunk
    except RuntimeError as error:
        raise InputError(
            "The archive needs a password or uses an unusual method. Unpack it first."
        ) from error
    except _DAMAGE as error:
        raise InputError(f"The compressed file is damaged or cut short ({error}).") from error
    _refuse_expansion(size, limit)


def _refuse_expansion(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"The file expands to over {limit // 10**6:,} MB, more than {_MOST_EXPANSION} times "
            "its size. If it really holds a survey, unpack it first or save it as plain CSV."
        )


@contextmanager
def _open_member(path: Path, member: str) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        yield stream


def _member(path: Path, limit: int, guesses: Remarks) -> str | None:
    """The name of the table in a zip archive; None for a workbook, which is an archive too."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    except (*_DAMAGE, NotImplementedError) as error:
        if path.suffix.lower() == ".zip":
            raise InputError("The zip archive is damaged or cut short.") from error
        return None
    sizes = {entry.filename: entry.file_size for entry in entries}
    if "[Content_Types].xml" in sizes:
        _refuse_expansion(sum(sizes.values()), limit)
        return None
    if "mimetype" in sizes:
        raise InputError("The file is an OpenDocument file, such as .ods. Save it as .xlsx.")
    # macOS and Excel leave hidden companions beside a file.
    names = [e.filename for e in entries if not re.search(r"(^|/)(\.[^./]|~\$)", e.filename)]
    tables = [name for name in names if PurePosixPath(name).suffix.lower() in BY_SUFFIX]
    tables = [name for name in tables if not _DOCUMENTATION.fullmatch(name)] or tables or names
    if len(tables) != 1:
        held = listed([repr(name) for name in tables]) or "nothing"
        raise InputError(
            f"A zip archive must hold one table, but this holds {held}. Unpack the one to use."
        )
    _refuse_expansion(sizes[tables[0]], limit)
    guesses.add(f"{tables[0]!r}, the only table in the archive")
    return tables[0]
