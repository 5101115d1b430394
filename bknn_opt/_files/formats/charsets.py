"""Python's names for encodings, as the iconv library behind pyreadstat may spell them."""

from __future__ import annotations

import codecs

_OTHERWISE = {
    "utf-8-sig": "utf-8",
    "mac-roman": "macintosh",
    "mac-latin2": "mac-centraleurope",
    "mac-iceland": "mac-is",
    "kz1048": "rk1048",
    "ptcp154": "pt154",
    "shift_jis_2004": "shift_jisx0213",
    "euc_jis_2004": "euc-jisx0213",
}


def iconv_names(encoding: str) -> list[str]:
    """The spellings to try in turn. Which of them iconv knows depends on the system."""
    name = codecs.lookup(encoding).name
    dashed = name.replace("_", "-")
    spellings = [_OTHERWISE.get(name, name), dashed, dashed.replace("iso", "iso-")]
    return list(dict.fromkeys([*spellings, dashed.replace("-", ""), encoding]))
