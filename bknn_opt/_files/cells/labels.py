"""Whether a column with value labels holds categories or amounts."""

from __future__ import annotations

from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.doubts import Doubt, column_flag
from bknn_opt._files.cells.text import is_number
from bknn_opt._files.remarks import Guess
from bknn_opt._wording import label_text, listed


def category_names(column: Column, observed: pa.Array, guess: Guess) -> pa.Array | None:
    """Each observed cell's category, or None if the labels do not make the column categorical."""
    labels = {label_text(code): text.strip() for code, text in column.value_labels.items()}
    codes = pc.unique(observed).to_pylist() if labels else []
    named = [code for code in codes if labels.get(code)]
    if not named:
        return None
    if len(named) == len(codes):
        guess("categories named by the value labels", "--numeric or --categorical")
        # Two codes that share a label are still two categories.
        uses = Counter(labels[code] for code in codes)
        names = [labels[c] if uses[labels[c]] == 1 else f"{labels[c]} ({c})" for c in codes]
        return pa.array(names).take(pc.index_in(observed, pa.array(codes, observed.type)))
    if 2 * len(named) > len(codes):
        if not is_number(column.cells.type):
            guess("not all codes are labelled, so the codes name the categories", "--numeric")
            return observed
        bare = [code for code in codes if not labels.get(code)]
        categorical = column_flag("--categorical", column.name)
        raise Doubt(
            f"Column {column.name!r} has value labels for most of its codes, but not for "
            f"{listed(bare)}. Give {categorical} if it holds categories, or "
            f"{column_flag('--numeric', column.name)} if it holds amounts.",
            categorical,
        )
    shown = listed([f"{code} {labels[code]!r}" for code in named], 3)
    guess(f"the labelled {shown} counts like any other value", "--na or --categorical")
    return None
