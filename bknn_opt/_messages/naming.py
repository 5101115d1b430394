"""Rows and classes, as sentences name them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bknn_opt._survey.groups import ImputationClass, Whole
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted, listed


def named_rows(survey: Survey, rows: np.ndarray, noun: str = "row") -> str:
    return f"{counted(len(rows), noun)} ({listed(survey.names(np.sort(rows)))})"


def named_classes(survey: Survey, groups: Sequence[ImputationClass]) -> str:
    """' in class a', ' in 3 classes (a, b, c)', or nothing where there are no classes."""
    if not survey.step.classes or any(isinstance(group, Whole) for group in groups):
        return ""
    names = listed([group.label for group in groups])
    return f" in class {names}" if len(groups) == 1 else f" in {len(groups):,} classes ({names})"
