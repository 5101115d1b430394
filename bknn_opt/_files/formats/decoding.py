"""From the bytes of a text file to UTF-8."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass

from bknn_opt._files.remarks import Remarks
from bknn_opt.errors import InputError

# Byte-order marks. UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_FOREIGN_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f](?:[A-Za-z]|[^\x00-\x7f])*")
# What another code page looks like when it is read as Western European: a run of accented
# letters, a symbol inside a word, or a capital after a small letter.
_GARBLED = re.compile(
    r"[À-ÿ]{4}|[¤¦¨¬¯¸¶†‡ˆ˜ƒŸ‹›‚¼¾]|[£¥©¢±¹³§¿¡„…‰™”][A-Za-zÀ-ÿ]|[a-z][À-ÖØ-ÞŠŽŒ£¥¹]"
)
_SAMPLE_BYTES = 200_000
_NOT_TEXT = (
    "The file is not a text table, or is damaged: it holds null bytes. If it is in another "
    "format or encoding, give --format or --encoding."
)


@dataclass(frozen=True)
class Encoding:
    """How a file's text is stored. `doubt` says why accented text cannot be trusted."""

    name: str = "utf-8"
    mark: bytes = b""
    guessed: bool = False
    doubt: str | None = None


def as_utf8(raw: bytes, wanted: str | None, guesses: Remarks) -> tuple[bytes, Encoding]:
    """The text without its byte-order mark, and how to encode it again."""
    mark = next((mark for mark in _MARKS if raw.startswith(mark)), b"")
    raw = raw[len(mark) :]
    if mark:
        encoding = Encoding(_MARKS[mark], mark)
    elif wanted:
        name = codecs.lookup(wanted).name.removesuffix("-sig")
        if name in ("utf-16", "utf-32"):
            name += "-be" if raw.startswith(b"\0") else "-le"
        encoding = Encoding(name)
    else:
        encoding = _guess(raw, guesses)
    try:
        if encoding.name != "utf-8" or not raw.isascii():
            raw = raw.decode(encoding.name).encode()
    except UnicodeEncodeError:  # UTF-7 can decode to a lone surrogate
        raise InputError(_NOT_TEXT) from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding.name, "replace").count("\n") + 1
        raise InputError(
            f"Line {line} is not valid {encoding.name}. The file is cut short, mixes encodings "
            "or has another one; --encoding names it."
        ) from None
    if b"\0" in raw:
        raise InputError(_NOT_TEXT)
    # DOS programs end a file with Ctrl-Z.
    return raw.removesuffix(b"\x1a"), encoding


def _guess(raw: bytes, guesses: Remarks) -> Encoding:
    """The encoding of a file that has no byte-order mark."""
    start = raw[:2000]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 8 and high_bytes.count(0) > 0.9 * start.count(0):
            guesses.add(f"encoding {name}", "--encoding")
            return Encoding(name)
    if b"\0" in raw:
        raise InputError(_NOT_TEXT)
    if raw.isascii():
        return Encoding()
    # Valid UTF-8 accents rarely arise by chance. If there are at least as many of them as invalid
    # bytes, the file is damaged UTF-8 and not in a code page.
    text = raw.decode("utf-8", "ignore")
    invalid = len(raw) - len(text.encode())
    if len(text) - len(text.encode("ascii", "ignore")) >= invalid:
        return Encoding()
    return _code_page(raw, guesses)


def _code_page(raw: bytes, guesses: Remarks) -> Encoding:
    """Western European if that reads well; otherwise one that at least keeps every byte."""
    sample = b"\n".join(line for line in raw.splitlines() if not line.isascii())[:_SAMPLE_BYTES]
    western = sample.decode("cp1252", "replace")
    words = _FOREIGN_WORD.findall(western)
    # Western words have plain letters among their accented ones; 'à' and '€' stand alone.
    unmixed = sum(_has_only_accented_letters(word) for word in words)
    lossless = raw.decode("cp1252", "ignore").encode("cp1252") == raw
    if lossless and not _GARBLED.search(western) and unmixed <= len(words) / 10:
        guesses.add(f"encoding cp1252, which gives {max(words[:50], key=len)!r}", "--encoding")
        return Encoding("cp1252", guessed=True)

    import charset_normalizer

    detected = charset_normalizer.from_bytes(sample.rpartition(b"\n")[0] or sample)
    likely = [match.encoding for match in detected if not match.encoding.startswith("utf")][:3]
    hint = f" It may be {' or '.join(likely)}." if likely else ""
    guesses.add("unknown code page; accented text is passed on byte for byte", "--encoding")
    doubt = f"the file's code page is in doubt.{hint} Name it with --encoding."
    return Encoding("latin-1", guessed=True, doubt=doubt)


def _has_only_accented_letters(word: str) -> bool:
    return sum(char.isalpha() for char in word) > 1 and not re.search("[A-Za-z]", word)
