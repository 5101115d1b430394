"""What the result types share."""

from __future__ import annotations

import html
import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._survey.survey import Survey, SurveyClass
from bknn_opt._wording import counted, listed
from bknn_opt.errors import BknnWarning

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Result(ABC):
    """Prints as its summary, and shows its main table too in a notebook."""

    @abstractmethod
    def summary(self) -> str:
        """A few lines on what was done."""

    @abstractmethod
    def _main_table(self) -> pd.DataFrame: ...

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        text = f'<pre style="white-space: pre-wrap">{html.escape(self.summary())}</pre>'
        return text + self._main_table().to_html(index=False, max_rows=20, border=0)


def summary_text(lines: Iterable[str], seed: object, issued: Iterable[BknnWarning]) -> str:
    return "\n".join([*lines, f"Seed: {seed}", *(f"Warning: {each}" for each in issued)])


def warn(issued: Iterable[BknnWarning]) -> None:
    """Give each warning at the line of the user's code that led to it."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bknn_opt"):
        frame, level = frame.f_back, level + 1
    for warning in issued:
        warnings.warn(warning, stacklevel=level)


def labels(survey: Survey, rows: np.ndarray) -> pd.Index:
    """The names of rows, as one column even if the index has levels."""
    return survey.labels.take(rows).to_flat_index()


def named_rows(survey: Survey, rows: np.ndarray, noun: str = "row") -> str:
    return f"{counted(len(rows), noun)} ({listed(labels(survey, np.sort(rows)))})"


def named_classes(survey: Survey, groups: Sequence[SurveyClass]) -> str:
    """' in class a', ' in 3 classes (a, b, c)', or nothing where there are no classes."""
    if not survey.options.classes:
        return ""
    names = listed([group.label for group in groups])
    return f" in class {names}" if len(groups) == 1 else f" in {len(groups):,} classes ({names})"


def objects(items: Sequence[Any]) -> np.ndarray:
    """A one-dimensional array, even of tuples."""
    return np.fromiter(items, dtype=object, count=len(items))


def joined(parts: Sequence[np.ndarray], dtype: Any = float) -> np.ndarray:
    return np.concatenate(parts) if len(parts) else np.zeros(0, dtype)


def class_column(groups: Sequence[SurveyClass], lengths: Sequence[int] | int) -> pd.Series:
    names = pd.Series(objects([group.label for group in groups])).infer_objects()
    return names.repeat(lengths).reset_index(drop=True)


def by_class_and_variable(
    survey: Survey, groups: Sequence[SurveyClass], **values: Sequence[np.ndarray]
) -> pd.DataFrame:
    """A row for each class and balancing column, from one (q,) array a class."""
    return pd.DataFrame(
        {
            "class": class_column(groups, len(survey.balance)),
            "target": np.tile(objects([each.target for each in survey.balance]), len(groups)),
            "variable": np.tile(objects([each.name for each in survey.balance]), len(groups)),
            **{name: joined(parts) for name, parts in values.items()},
        }
    )


def filled(survey: Survey, rows: np.ndarray | None, donors: np.ndarray) -> pd.DataFrame:
    """The table at `rows` (or all of it), each row's gaps filled from its entry in `donors`."""
    data = survey.data.copy(deep=not _COPIES_ON_WRITE) if rows is None else survey.data.take(rows)
    own = np.arange(len(data)) if rows is None else rows
    for target, lacking in zip(survey.options.target, survey.lacks.T, strict=True):
        place = column_place(survey, target)
        column = survey.data.iloc[:, place]
        values = column.array.take(np.where(lacking[own], donors, own))
        data.isetitem(place, pd.Series(values, index=data.index, dtype=column.dtype))
    return data


def column_place(survey: Survey, name: Hashable) -> int:
    return [column == name for column in survey.data.columns].index(True)


def class_sizes(survey: Survey) -> pd.DataFrame:
    groups = survey.classes
    return pd.DataFrame(
        {
            "class": class_column(groups, 1),
            "rows": [len(group.rows) for group in groups],
            "recipients": [len(group.recipients) for group in groups],
            "donors": [group.n_donors for group in groups],
        }
    )
