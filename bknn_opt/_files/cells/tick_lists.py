"""Answers to "tick all that apply", such as 1,3, which could pass for numbers."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.text import all_match, matches

# A code's first digit is not 0, which rules out 2,0 and 2,05, unless all have two digits.
# A lone answer may also be negative, for refused.
_CODE = r"[1-9]\d{0,2}"
_PLAIN = rf"^(?:-\d+|9+[5-9]|0|(?:0,)?{_CODE}(?:,{_CODE})*)$"
_PADDED = r"^(?:-\d+|\d\d(?:,\d\d)*)$"
_USUAL_BOXES = frozenset(range(21))
# Such as "other" and "don't know", which are numbered apart from the rest.
_SPECIAL_BOXES = frozenset({66, 77, 88, *range(95, 100), *range(995, 1000)})
_MOST_BOXES = 100


def could_be_tick_lists(text: pa.Array) -> bool:
    """Whether the cells of a column can all be read as the boxes that each person ticked."""
    padded = all_match(text, _PADDED) and matches(text, r"^0[1-9]").any()
    if not (padded or all_match(text, _PLAIN)):
        return False
    answers = [[int(code) for code in cell.split(",")] for cell in pc.unique(text).to_pylist()]
    lists = [codes for codes in answers if len(codes) > 1]
    # Nobody ticks a box twice.
    if not lists or any(len(set(codes)) < len(codes) for codes in lists):
        return False
    if padded:
        return True
    first = {codes[0] for codes in answers}
    later = {code for codes in lists for code in codes[1:]}
    ascending = all(codes == sorted(codes) for codes in lists)
    if later == {5}:
        # Halves give themselves away by 0,5 or 7,5, or by a whole number far beyond the boxes.
        plausible = _USUAL_BOXES | _SPECIAL_BOXES
        return ascending and [0, 5] not in lists and all(c < 0 or c in plausible for c in first)
    # Lists draw on the same codes in each place, even if they are in the order of ticking.
    if later <= first:
        return max(later) < _MOST_BOXES or len(lists) < len(answers)
    boxes = {code for code in first | later if code >= 0} - _SPECIAL_BOXES
    below_one = any(codes[0] == 0 for codes in lists)
    usual = boxes <= _USUAL_BOXES and bool(later & boxes) and not below_one
    # Measurements would seldom all ascend, or come out whole in half of the rows.
    if usual and (ascending or matches(text, ",").mean() <= 0.5):
        return True
    # A rare box may never come first. Most boxes are then still seen alone, and few go unused.
    alone = {codes[0] for codes in answers if len(codes) == 1}
    few_unused = 2 * len(boxes) > max(boxes, default=0)
    if ascending:
        return few_unused and bool(alone & later)
    return few_unused and 4 * len(later & alone) >= 3 * len(later)
