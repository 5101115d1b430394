"""Compressed files, and zip archives that hold one table."""

from __future__ import annotations

import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, gettempdir

from bknn_opt._files.formats.detection import BY_SUFFIX, COMPRESSED, table_suffix
from bknn_opt._files.formats.streams import bzip2_chunks, gzip_chunks, xz_chunks, zip_chunks
from bknn_opt._files.formats.zip_members import table_member
from bknn_opt._files.paths import cause
from bknn_opt._files.remarks import Remarks
from bknn_opt.errors import InputError

# Surveys shrink 5 to 50 times. A small file may expand further, since that costs little.
_MOST_EXPANSION = 200
_ALWAYS_ALLOWED = 2**26
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


_READERS: dict[bytes, Callable[[Path], Iterator[bytes]]] = {
    rb"\x1f\x8b": gzip_chunks,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bzip2_chunks,  # a block, or the end of an empty stream
    rb"\xfd7zXZ\x00": xz_chunks,
}


@contextmanager
def unpacked(path: Path, guesses: Remarks) -> Iterator[Path]:
    """The file itself, or a temporary copy of the table that is packed in it."""
    with path.open("rb") as file:
        start = file.read(16)
    reader = next((each for sign, each in _READERS.items() if re.match(sign, start)), None)
    limit = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * path.stat().st_size)
    if reader:
        if path.suffix.lower() not in COMPRESSED:
            guesses.add("compressed, although its name does not say so")
        suffix = table_suffix(path)
        chunks = reader(path)
    elif start.startswith(b"PK") and (member := _member(path, limit, guesses)):
        suffix = PurePosixPath(member).suffix.lower()
        chunks = zip_chunks(path, member)
    else:
        yield path
        return
    with TemporaryDirectory(prefix="bknn-") as folder:
        # Never under the member's own name, which could point outside the folder.
        copy = Path(folder, "table" + (suffix if suffix in BY_SUFFIX else ""))
        try:
            with copy.open("wb") as target:
                target.writelines(_checked(chunks, limit))
        except OSError as error:
            raise InputError(f"It cannot be unpacked in {gettempdir()}: {cause(error)}.") from error
        yield copy


def _checked(chunks: Iterator[bytes], limit: int) -> Iterator[bytes]:
    size = 0
    with _explaining_failure():
        for chunk in chunks:
            size += len(chunk)
            if size > limit:
                break
            yield chunk
    _refuse_expansion(size, limit)


@contextmanager
def _explaining_failure() -> Iterator[None]:
    try:
        yield
    except InputError:  # a ValueError, but no sign of damage
        raise
    except RuntimeError as error:
        raise InputError(
            "The archive needs a password or uses an unusual method. Unpack it first."
        ) from error
    except _DAMAGE as error:
        raise InputError(
            f"The compressed file is damaged or cut short ({error}). Get a new copy of it."
        ) from error


def _refuse_expansion(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"The file expands to over {limit // 10**6:,} MB, more than {_MOST_EXPANSION} times "
            "its size. If it really holds a survey, unpack it first or save it as plain CSV."
        )


def _member(path: Path, limit: int, guesses: Remarks) -> str | None:
    """The name of the table in a zip archive; None for a workbook, which is an archive too."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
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
    # Of archives joined end to end, zipfile shows only the last. A marker may take four bytes.
    if min((entry.header_offset for entry in entries), default=0) > 4:
        raise InputError(
            "The zip archive has content that its index does not list, as when two archives are "
            "joined. Pack the table again."
        )
    with _explaining_failure(), zipfile.ZipFile(path) as archive:
        member = table_member(archive)
    _refuse_expansion(member.file_size, limit)
    guesses.add(f"{member.filename!r}, the only table in the archive")
    return member.filename
