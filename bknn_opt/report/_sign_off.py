"""The parts of a page that let someone sign a file off: what to look at, columns and records."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._engine.plausibility import Check
from bknn_opt._engine.records import Run, Runs
from bknn_opt._messages.checks import finding, message, rows_of
from bknn_opt._results.base import checks_of, record_of
from bknn_opt._results.completion import Completion
from bknn_opt._results.imputation import Imputation
from bknn_opt._results.tables import influential
from bknn_opt._table.ledger import filled
from bknn_opt._wording import counted, free_name, label_text, percent
from bknn_opt.report import _column_plots
from bknn_opt.report._review import Review, column_of, reviews_of
from bknn_opt.report._tables import Cell, Table, are_years, filled_tables, value_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SECTIONS = 100
_INFLUENTIAL = 5  # cells of each column
_WORTH_REVIEW = 0.01  # of a total; one value that adds this much is named on the first screen
_NAMED_FIRST = 3  # such values
_BLAMED = 5  # rows of a check that are linked
_RECORD_COLUMNS = 40
_GRAVEST_FIRST = (
    "influence", "strain", "weights", "association", "wave", "group", "donor_share", "distance",
)  # fmt: skip


class Concern(NamedTuple):
    """Something to look at, with links to its column and its records."""

    text: str
    links: list[Cell]
    grave: bool  # a warning, and not only a hint


class Section(NamedTuple):
    heading: Cell
    lead: str
    findings: list[str]
    figure: str  # its name among the figures
    tables: list[Table]


class SignOff:
    def __init__(self, result: Imputation | Completion, warnings: Sequence[str] = ()) -> None:
        self._warnings = [*map(str, result.warnings), *warnings]
        self._checks = sorted(checks_of(result), key=lambda e: _GRAVEST_FIRST.index(e[1].check))
        if isinstance(result, Imputation):
            run = record_of(result)
            draws = [Runs((run,))]
            self._table = run.survey.table
            self._completed = filled(run.survey.data, run.ledger)
        else:
            chain = record_of(result).chain
            draws = list(chain.draws)
            self._table = chain.table
            self._completed = chain.completed()
        self._labels = self._table.labels.to_flat_index()
        self._all_reviews = reviews_of(draws, self._completed, self._table.data)
        self._influential = {each: influential([each]) for each in draws}

    @cached_property
    def _reviews(self) -> dict[str, Review]:
        """By their figures' names. Of very many columns, those with a failed check come first."""
        reviews = self._all_reviews
        doubted = {check.target for _, check in self._checks if not check.passed}
        order = sorted(range(len(reviews)), key=lambda n: reviews[n].entry.column not in doubted)
        found: dict[str, Review] = {}
        for review in (reviews[n] for n in sorted(order[:_MOST_SECTIONS])):
            found[free_name(f"column {label_text(review.entry.column)}", found)] = review
        return found

    @property
    def left_out(self) -> int:
        """The imputed columns that have no section."""
        return len(self._all_reviews) - len(self._reviews)

    def figures(self) -> dict[str, Figure]:
        return {
            name: _column_plots.draw(review, self._listed(review))
            for name, review in self._reviews.items()
        }

    def concerns(self) -> list[Concern]:
        """The failed checks, the other warnings, and then hints."""
        by_checks = [self._concern(*each) for each in self._checks if _shown(each[1])]
        said = {each.text for each in by_checks}
        others = [Concern(each, [], True) for each in self._warnings if each not in said]
        return sorted([*by_checks, *others, *self._weightiest()], key=lambda each: not each.grave)

    def sections(self) -> list[Section]:
        found = []
        for place, (figure, review) in enumerate(self._reviews.items()):
            name = review.entry.column
            own = [pair for pair in self._checks if review.drew(pair[0]) and _shown(pair[1])]
            found.append(
                Section(
                    Cell(label_text(name), anchor=f"column-{place}"),
                    self._lead(review),
                    [finding(run, check) for run, check in own if check.target == name],
                    figure,
                    filled_tables([self._influential_table(review), self._extreme_table(review)]),
                )
            )
        return found

    def records(self) -> Table:
        """Every record that the page links to, as it was completed."""
        rows = {row for _, check in self._checks if _shown(check) for row in _blamed(check)}
        used: list[Hashable] = []
        for review in self._reviews.values():
            rows.update(self._top(review)[["recipient_row", "donor_row"]].to_numpy().ravel())
            rows.update(row for each in review.extremes for row in (each.recipient, each.donor))
            used += [review.entry.column, *([review.predictor.name] if review.predictor else [])]
        for step in (review.run.step for review in self._reviews.values()):
            used += [step.weights, *step.classes, *step.auxiliaries]
        kept = set([name for name in dict.fromkeys(used) if name is not None][:_RECORD_COLUMNS])
        places = [place for place, name in enumerate(self._completed.columns) if name in kept]
        order = sorted(rows)
        values = self._completed.iloc[order, places]
        was_missing = self._table.data.iloc[order, places].isna().to_numpy()
        years = [are_years(self._completed.iloc[:, place]) for place in places]
        lines = []
        for row, own, missing in zip(order, values.itertuples(False), was_missing, strict=True):
            cells = [
                Cell(value_text(value, year), style="imputed" if filled_in else "")
                for value, year, filled_in in zip(own, years, missing, strict=True)
            ]
            lines.append([Cell(label_text(self._labels[row]), anchor=f"record-{row}"), *cells])
        note = "Each record that is named above. Imputed values are in orange italics."
        return Table("Records", ["Record", *map(label_text, values.columns)], lines, note)

    def link_to(self, column: Hashable) -> Cell:
        """The column's name, which leads to its section if it has one."""
        names = [each.entry.column for each in self._reviews.values()]
        return Cell(label_text(column), f"column-{names.index(column)}" if column in names else "")

    def standing(self, column: Hashable) -> Cell | None:
        """The outcome of a column's checks, in a few words."""
        own = [check for _, check in self._checks if check.target == column]
        if failed := [each.check.replace("_", " ") for each in own if not each.passed]:
            return Cell(f"failed: {', '.join(dict.fromkeys(failed))}", style="alert")
        if any(each.worth_seeing for each in own):
            return Cell("worth a look", style="alert")
        return Cell("passed") if own else None

    def _record(self, row: int) -> Cell:
        return Cell(label_text(self._labels[row]), f"record-{row}")

    def _value(self, column: Hashable, row: int) -> str:
        values = column_of(self._completed, column)
        return value_text(values.iloc[row], are_years(values))

    def _concern(self, run: Run, check: Check) -> Concern:
        links = self._links(check.target, _blamed(check))
        return Concern(message(run, check), links, grave=not check.passed)

    def _links(self, column: Hashable, rows: list[int]) -> list[Cell]:
        records = [each._replace(text=f"record {each.text}") for each in map(self._record, rows)]
        return [each for each in (self.link_to(column), *records) if each.link]

    def _weightiest(self) -> list[Concern]:
        """Single values that move a total much, unless a failed check accounts for them."""
        explained = {c.target for _, c in self._checks if c.check in ("influence", "strain")}
        reviews = [each for each in self._reviews.values() if each.entry.column not in explained]
        cells = [cell for review in reviews for cell in self._top(review).head(1).itertuples()]
        cells = [cell for cell in cells if abs(cell.effect) >= _WORTH_REVIEW]
        return [
            Concern(
                f"Record {label_text(cell.recipient)} got {value_text(cell.value)} for "
                f"{label_text(cell.target)}, where the nearest other donors would give "
                f"{value_text(cell.nearest)}. That moves the total by {percent(cell.effect, '+')}.",
                self._links(cell.target, [cell.recipient_row, cell.donor_row]),
                grave=False,
            )
            for cell in sorted(cells, key=lambda cell: -abs(cell.effect))[:_NAMED_FIRST]
        ]

    def _top(self, review: Review) -> pd.DataFrame:
        table = self._influential[review.runs]
        own = np.array([each == review.entry.column for each in table["target"]], np.bool_)
        return table[own & (table["effect"] != 0)].head(_INFLUENTIAL)

    def _listed(self, review: Review) -> list[int]:
        """The rows that a check blames, and the recipients in the column's two tables."""
        own = (check for run, check in self._checks if review.drew(run) and _shown(check))
        rows = [row for e in own if e.target == review.entry.column for row in _blamed(e)]
        rows += [*self._top(review)["recipient_row"], *(e.recipient for e in review.extremes)]
        return list(dict.fromkeys(rows))

    def _lead(self, review: Review) -> str:
        d = review.runs.d
        imputed = d[review.entry.rows].sum()
        share = imputed / (imputed + d[review.respondents].sum())
        return (
            f"{counted(len(review.entry.rows), 'value')} imputed from "
            f"{counted(len(np.unique(review.entry.donors)), 'donor')}, with {percent(share)} of "
            "the weight."
        )

    def _influential_table(self, review: Review) -> Table:
        rows = [
            [
                self._record(cell.recipient_row),
                self._record(cell.donor_row),
                Cell(value_text(cell.value)),
                Cell(value_text(cell.nearest)),
                Cell(percent(cell.share)),
                Cell("" if np.isnan(cell.effect) else percent(cell.effect, "+")),
            ]
            for cell in self._top(review).itertuples()
        ]
        columns = ["Record", "Donor", "Value", "Nearest others would give", "Share of the total"]
        return Table("Influential records", [*columns, "Moves the total by"], rows)

    def _extreme_table(self, review: Review) -> Table:
        target = review.entry.column
        predictors = [review.predictor.name] if review.predictor else []
        rows = []
        for each in review.extremes:
            usual = " to ".join(dict.fromkeys(self._value(target, row) for row in each.usual))
            values = [self._value(name, each.recipient) for name in (target, *predictors)]
            records = self._record(each.recipient), self._record(each.donor)
            rows.append([*records, *map(Cell, (*values, usual, each.why))])
        columns = ["Record", "Donor", "Value", *map(label_text, predictors)]
        return Table("Extreme records", [*columns, "Usual for such records", "Listed as"], rows)


def _shown(check: Check) -> bool:
    return check.worth_seeing or not check.passed


def _blamed(check: Check) -> list[int]:
    return list(dict.fromkeys(rows_of(check).tolist()))[:_BLAMED]
