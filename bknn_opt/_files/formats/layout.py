"""Finding the table among the rows of a text file or sheet: titles, header, blanks, footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from bknn_opt._files.cells.missing import MISSING_WORDS
from bknn_opt._files.options import ReadOptions
from bknn_opt._files.remarks import Remarks
from bknn_opt._wording import counted, listed
from bknn_opt.errors import InputError

# The header is looked for among this many rows that are not blank.
_SAMPLE = 100
_MOST_LABEL_ROWS = 5
# A number, a date or a time.
_FIGURE = re.compile(r"[-+.,]?\d[-+\d.,:/' TZeE]*")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|totalt|sum|summe|gesamt|insgesamt):?", re.I)


@dataclass(frozen=True)
class Grid:
    """All the rows of a file, before any is known to be the header."""

    row: Callable[[int], list[str]]
    # For each row: how many of its cells hold something, and its number in the file.
    filled: np.ndarray
    numbers: np.ndarray
    unit: str

    def words(self, position: int) -> list[str]:
        return [cell.strip() for cell in self.row(int(position)) if cell.strip()]

    def place(self, position: int) -> str:
        return f"{self.unit} {self.numbers[position]}"


@dataclass(frozen=True)
class Layout:
    """Positions in the grid of the header and the data, and a note for whatever is neither."""

    header: int
    data: np.ndarray
    left_out: list[str]
    # The rows of labels under the header.
    labels: range = range(0)
    # What to put before an error message if the data seem to start with undeclared label rows.
    advice: str = ""


def find_layout(grid: Grid, options: ReadOptions, guesses: Remarks) -> Layout:
    """Split the grid's rows, recording each guess."""
    used = np.flatnonzero(grid.filled)
    if not len(used):
        raise InputError("The file is empty.")
    rows = used[grid.numbers[used] > (options.skip_rows or 0)]
    if not len(rows):
        raise InputError(f"--skip-rows {options.skip_rows} leaves no rows to read.")
    header = int(rows[0]) if options.skip_rows is not None else _find_header(grid, rows)
    left_out = []
    if titles := int((used < header).sum()):
        left_out.append(f"{counted(titles, grid.unit)} above the header")
        if options.skip_rows is None:
            guesses.add(f"the header is in {grid.place(header)}", "--skip-rows")
    labels = range(header + 1, header + 1 + (options.label_rows or 0))
    data = rows[rows >= labels.stop]
    if labels and not len(data):
        raise InputError(f"--label-rows {options.label_rows} leaves no rows to read.")
    if not len(data):
        raise InputError(f"The file has a header in {grid.place(header)} but no rows of data.")
    advice = _remark_on_labels(grid, labels, data, options, guesses)
    if len(grid.row(header)) == 1:
        # With one column, a blank row is a missing value.
        return Layout(header, np.arange(labels.stop, data[-1] + 1), left_out, labels, advice)
    kept = {item.partition("=")[2] or item for item in options.keep}
    if n_footnotes := _count_footnotes(grid, data, kept):
        guesses.add(f"notes, not data, from {grid.place(data[-n_footnotes])} on", "--keep")
        left_out.append(f"{counted(n_footnotes, grid.unit)} of notes under the table")
        data = data[:-n_footnotes]
    _refuse_last_row(grid, data, kept)
    if blanks := int(data[-1] + 1 - labels.stop - len(data)):
        guesses.add(f"{counted(blanks, 'blank ' + grid.unit)} skipped")
        left_out.append(counted(blanks, f"blank {grid.unit}"))
    return Layout(header, data, left_out, labels, advice)


def _find_header(grid: Grid, rows: np.ndarray) -> int:
    """The first row that spans the table. Titles above it fill only a cell or two."""
    sample = rows[:_SAMPLE]
    cells = [grid.row(int(position)) for position in sample]
    spans = [{i for i, cell in enumerate(row) if cell.strip()} for row in cells]
    columns = set().union(*spans)
    for index, span in enumerate(spans):
        # pandas and R leave the first name empty when they write row names.
        if 2 * len(span) <= len(columns) and span != columns - {min(columns)}:
            continue
        # A wide row is still a title if a blank row and then a wider row of words follow it.
        set_apart = index + 1 < len(sample) and sample[index + 1] > sample[index] + 1
        is_title = (
            set_apart and span < spans[index + 1] and not _count_numbers(grid, sample[index + 1])
        )
        if not is_title:
            break
    else:
        index = 0
    header = int(sample[index])
    numbers = _count_numbers(grid, header)
    if numbers == grid.filled[header] or (numbers and (grid.filled[sample[:index]] > 1).any()):
        raise InputError(
            f"No header was found: {grid.place(header)} holds numbers where column names "
            f"should be. Give --skip-rows with the number of {grid.unit}s above the header "
            "(0 if it comes first), or add a header."
        )
    return header


def _remark_on_labels(
    grid: Grid, labels: range, data: np.ndarray, options: ReadOptions, guesses: Remarks
) -> str:
    """Advice if the data seem to start with label rows.

    Such rows are not dropped unasked, since a respondent may also answer only in words.
    """
    if labels:
        rows = [grid.words(position) for position in labels]
        shown = [repr(words[0]) for words in rows if words]
        skipped = f"{counted(len(labels), grid.unit)} of labels, not data"
        guesses.add(f"{skipped}: {listed(shown) or 'blank'}", "--label-rows")
    count = 0 if options.label_rows == 0 else _count_label_rows(grid, data, options)
    if not count:
        return ""
    first = int(data[0])
    last = int(data[count - 1])
    where = grid.place(first)
    if count > 1:
        where += f" to {grid.place(last)}"
    flag = f"--label-rows {last + 1 - labels.start}"
    guesses.add(f"what looks like labels in {where} counts as data", flag)
    return f"There seem to be labels, not respondents, in {where}. If so, give {flag}. Otherwise: "


def _count_label_rows(grid: Grid, data: np.ndarray, options: ReadOptions) -> int:
    """How many of the first rows hold only words, some of them above columns of figures."""
    codes = (*options.na, *options.keep, *options.skip_code)
    missing = {"", *MISSING_WORDS, *(code.rpartition("=")[2].strip() for code in codes)}
    rows = []  # each row's observed cells, by column
    for position in data[:_SAMPLE]:
        words = [cell.strip() for cell in grid.row(int(position))]
        rows.append({i: word for i, word in enumerate(words) if word not in missing})
    figures = [{i for i, word in row.items() if _FIGURE.fullmatch(word)} for row in rows]
    start = next((n for n, columns in enumerate(figures) if columns), 0)
    if start > _MOST_LABEL_ROWS:
        return 0
    filled = Counter(i for row in rows[start:] for i in row)
    counts = Counter(i for columns in figures for i in columns)
    numeric = {i for i, count in counts.items() if count > 0.8 * filled[i]}
    return sum(1 for _ in takewhile(lambda row: numeric & row.keys(), rows[:start]))


def _count_numbers(grid: Grid, position: int) -> int:
    return sum(bool(_NUMBER.fullmatch(word)) for word in grid.words(position))


def _is_prose(grid: Grid, position: int, kept: set[str]) -> bool:
    """Whether a row is a single cell of several words."""
    words = grid.words(position)
    return (
        len(words) == 1
        and words[0] not in kept
        and bool(re.search(r"[^\W\d]{2}.*[ :]|^[#*]", words[0]))
    )


def _count_footnotes(grid: Grid, data: np.ndarray, kept: set[str]) -> int:
    """How many of the last rows are prose under a blank row."""
    count = 0
    for back in range(1, min(len(data), _SAMPLE)):
        position = int(data[-back])
        if not _is_prose(grid, position, kept):
            break
        if position > data[-back - 1] + 1:
            count = back
    # If a blank line follows every row, the one before the prose means nothing.
    steps = np.diff(data[: len(data) - count])
    return 0 if len(steps) > 1 and (steps > 1).all() else count


def _refuse_last_row(grid: Grid, data: np.ndarray, kept: set[str]) -> None:
    """Raise if the last row looks like a total or a footnote, which must not receive or donate."""
    last = int(data[-1])
    word = grid.words(last)[0]
    if word in kept or len(data) < 2:
        return
    column = [cell.strip() for cell in grid.row(last)].index(word)
    above = ["".join(grid.row(int(i))[column : column + 1]).strip() for i in data[-_SAMPLE:-1]]
    if _TOTAL.fullmatch(word) and word not in above:
        kind = "a total"
    elif _is_prose(grid, last, kept) and sum(" " in cell for cell in above) <= len(above) // 10:
        kind = "a note"
    else:
        return
    raise InputError(
        f"The last row ({grid.place(last)}) starts with {word!r} and looks like {kind}, not a "
        f"respondent. Delete it, or give --keep {word!r} if it is data."
    )


def column_name(header: str, index: int) -> str:
    """A header cell without padding; an empty one is named by its position."""
    return header.replace("\ufeff", "").strip() or f"unnamed_{index + 1}"
