"""Which member of a zip archive is the table."""

from __future__ import annotations

import re
import zipfile
from pathlib import PurePosixPath

from bknn_opt._wording import listed
from bknn_opt.errors import InputError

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


def table_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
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
    return len(lines) > 2 and any(len(found) == 1 and 0 not in found for found in counts)
