"""The content of a compressed file, a chunk at a time.

Parallel compressors and `cat` put several streams in one file. `lzma.open` and `bz2.open` end
quietly at the first that they cannot start, which would drop its rows and all later ones. So
these two formats are read stream by stream.
"""

from __future__ import annotations

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

CHUNK = 2**20

_Decompressor = lzma.LZMADecompressor | bz2.BZ2Decompressor


def gzip_chunks(path: Path) -> Iterator[bytes]:
    with gzip.open(path) as stream:
        yield from iter(partial(stream.read, CHUNK), b"")


def zip_chunks(path: Path, member: str) -> Iterator[bytes]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        yield from iter(partial(stream.read, CHUNK), b"")


def xz_chunks(path: Path) -> Iterator[bytes]:
    # The format allows null bytes after each stream.
    return _chunks(path, partial(lzma.LZMADecompressor, lzma.FORMAT_XZ), padding=b"\0")


def bzip2_chunks(path: Path) -> Iterator[bytes]:
    return _chunks(path, bz2.BZ2Decompressor, padding=b"")


def _chunks(path: Path, start: Callable[[], _Decompressor], padding: bytes) -> Iterator[bytes]:
    with path.open("rb") as file:
        packed = b""
        while packed := packed or file.read(CHUNK):
            packed = packed.lstrip(padding)
            if not packed:
                continue
            stream = start()
            yield stream.decompress(packed, CHUNK)
            while not stream.eof:
                packed = file.read(CHUNK) if stream.needs_input else b""
                if stream.needs_input and not packed:
                    raise EOFError("it ends inside a stream")
                yield stream.decompress(packed, CHUNK)
            packed = stream.unused_data
