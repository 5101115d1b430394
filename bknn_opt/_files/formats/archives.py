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
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, gettempdir

from bknn_opt._files.formats.detection import BY_SUFFIX, COMPRESSED, table_suffix
from bknn_opt._files.paths import cause
from bknn_opt._files.remarks import Remarks
from bknn_opt._wording import listed
from bknn_opt.errors import InputError

# Limits against decompression bombs. Surveys compress 5 to 50 times. A small file may expand
# further, up to a fixed number of bytes, since that costs little.
_MOST_EXPANSION = 200
_ALWAYS_ALLOWED = 2**26
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK = 2**20  # bytes

_Decompressor = lzma.LZMADecompressor | bz2.BZ2Decompressor

# macOS, Windows and Excel leave these beside a file.
_HIDDEN = re.compile(r"(^|/)(\.[^./]|~\$|Thumbs\.db$|desktop\.ini$)")
# Documents, pictures and programs. Any other ending, such as .dat, may be that of the survey.
_NEVER_A_TABLE = re.compile(
    r"\.(pdf|docx?|odt|rtf|pptx?|html?|css|md|rst|tex|bib|cff|log|url|png|jpe?g|gif|svg"
    r"|do|ado|dct|sps|spv|sas|sas7bcat|r|rmd|py|ipynb|sh|ya?ml|toml|json|xml|md5|sha\d*)",
    re.IGNORECASE,
)
_DOCUMENTATION = re.compile(
    r"read.?me|lies.?mich|licen[cs]e|copying|citation|code.?book|dictionary|manifest|notes"
    r"|change.?log|meta.?data",
    re.IGNORECASE,
)
_SAMPLE_BYTES = 2**16
_SAMPLE_LINES = 20


@contextmanager
def unpacked(path: Path, guesses: Remarks) -> Iterator[Path]:
    """The file itself, or a temporary copy of the table that is packed in it."""
    with path.open("rb") as file:
        start = file.read(16)
    limit = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * path.stat().st_size)
    chunks = _decompressed(path, start)
    if chunks is not None:
        if path.suffix.lower() not in COMPRESSED:
            guesses.add("compressed, although its name does not say so")
        suffix = table_suffix(path)
    elif start.startswith(b"PK") and (member := _member(path, limit, guesses)):
        suffix = PurePosixPath(member).suffix.lower()
        chunks = _zip_chunks(path, member)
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


def _decompressed(path: Path, start: bytes) -> Iterator[bytes] | None:
    """The content in chunks, if the first bytes are those of a gzip, bzip2 or xz file."""
    if start.startswith(b"\x1f\x8b"):
        return _gzip_chunks(path)
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", start):  # a block, or the end of an empty stream
        return _stream_chunks(path, bz2.BZ2Decompressor, padding=b"")
    if start.startswith(b"\xfd7zXZ\x00"):
        # The format allows null bytes after each stream.
        return _stream_chunks(path, partial(lzma.LZMADecompressor, lzma.FORMAT_XZ), padding=b"\0")
    return None


def _gzip_chunks(path: Path) -> Iterator[bytes]:
    with gzip.open(path) as stream:
        yield from iter(partial(stream.read, _CHUNK), b"")


def _zip_chunks(path: Path, member: str) -> Iterator[bytes]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        yield from iter(partial(stream.read, _CHUNK), b"")


def _stream_chunks(
    path: Path, new_stream: Callable[[], _Decompressor], padding: bytes
) -> Iterator[bytes]:
    """The content of a bzip2 or xz file, read one stream after another.

    Parallel compressors and `cat` put several streams in one file. `bz2.open` and `lzma.open` end
    silently at the first that they cannot start, which would drop its rows and all later ones.
    """
    with path.open("rb") as file:
        packed = b""
        while True:
            packed = packed or file.read(_CHUNK)
            if not packed:
                return
            packed = packed.lstrip(padding)
            if not packed:
                continue
            stream = new_stream()
            yield stream.decompress(packed, _CHUNK)
            while not stream.eof:
                packed = file.read(_CHUNK) if stream.needs_input else b""
                if stream.needs_input and not packed:
                    raise EOFError("it ends inside a stream")
                yield stream.decompress(packed, _CHUNK)
            packed = stream.unused_data


def _checked(chunks: Iterator[bytes], limit: int) -> Iterator[bytes]:
    """The chunks, with a clear error if they are damaged or exceed `limit` bytes."""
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
    # Of archives joined end to end, zipfile shows only the last, whose first entry then starts
    # late. In a sound archive, at most a marker of four bytes comes before it.
    if min((entry.header_offset for entry in entries), default=0) > 4:
        raise InputError(
            "The zip archive has content that its index does not list, as when two archives are "
            "joined. Pack the table again."
        )
    with _explaining_failure(), zipfile.ZipFile(path) as archive:
        member = _table_member(archive)
    _refuse_expansion(member.file_size, limit)
    guesses.add(f"{member.filename!r}, the only table in the archive")
    return member.filename


def _table_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """The one member that can hold the survey. Several, or none, are an error."""
    members = [m for m in archive.infolist() if not (m.is_dir() or _HIDDEN.search(m.filename))]
    tables = [member for member in members if not _is_documentation(archive, member)]
    if len(tables) == 1:
        return tables[0]
    held = listed([repr(member.filename) for member in tables or members]) or "nothing"
    if members and not tables:
        held = f"only documentation, to judge by the names: {held}"
    raise InputError(
        f"A zip archive must hold one table, but this holds {held}. Unpack the one to use."
    )


def _is_documentation(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    name = PurePosixPath(member.filename)
    if _NEVER_A_TABLE.fullmatch(name.suffix):
        return True
    if name.suffix.lower() not in ("", ".txt", ".1st"):
        return False
    if not _DOCUMENTATION.search(name.stem):
        return False
    # The name alone would also set aside a survey called licence_holders.txt.
    with archive.open(member) as stream:
        return not _has_rows(stream.read(_SAMPLE_BYTES))


def _has_rows(start: bytes) -> bool:
    """Whether the first lines all have the same number of one separator, outside quotes."""
    unquoted = re.sub(rb'"[^"]*"', b"x", start)
    lines = [line for line in unquoted.splitlines() if line.strip(b" \0")][:_SAMPLE_LINES]
    counts = ({line.count(separator) for line in lines} for separator in b",;\t|")
    return len(lines) > 2 and any(len(per_line) == 1 and 0 not in per_line for per_line in counts)
