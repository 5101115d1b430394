"""Answers to "tick all that apply", such as 1,3, which could pass for decimal numbers."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.text import matches

_CODE = r"[1-9]\d?"
# A lone answer may also be negative, for refused. A last 0 is that of a decimal, as in 2,0.
_ANSWER = rf"^(?:-?\d\d?|(?:0|{_CODE})(?:,{_CODE})+)$"
_USUAL_BOXES = range(1, 21)
# So many real numbers would hardly all have larger decimals than units.
_TELLING = 10


def look_like_lists(text: pa.Array, *, commas_expected: bool) -> bool:
    """Whether the cells could well be lists. It takes more where decimal commas are expected."""
    if not matches(text[:100], _ANSWER).all():
        return False
    kinds = pc.unique(text)
    if not matches(kinds, _ANSWER).all():
        return False
    answers = [[int(code) for code in cell.split(",")] for cell in kinds.to_pylist()]
    lists = [codes for codes in answers if len(codes) > 1]
    later = {code for codes in lists for code in codes[1:]}
    # Nobody ticks a box twice, and 1,5 beside 2,5 are halves.
    if not lists or later == {5} or any(len(set(codes)) < len(codes) for codes in lists):
        return False
    ascending = all(codes == sorted(codes) for codes in lists)
    # Boxes such as 0 for none or 99 for other need more: each later code also comes first.
    recurring = later <= {codes[0] for codes in answers}
    if not recurring and any(code not in _USUAL_BOXES for codes in lists for code in codes):
        return False
    if commas_expected:
        return ascending and len(lists) > 1 and len(text) >= _TELLING
    # Lists in the order of ticking draw on the same codes in each place.
    return ascending or recurring
