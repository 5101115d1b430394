"""Step one's result: the donor probabilities."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._compute.parallel import on_workers
from bknn_opt._compute.random import substream
from bknn_opt._feasibility.calibrate import Calibration
from bknn_opt._neighbours import distances
from bknn_opt._problem import Problem
from bknn_opt._results import base, notices
from bknn_opt._results.draws import Draws
from bknn_opt._results.imputation import Imputation
from bknn_opt._selection.select import Settings, select
from bknn_opt._survey.options import draw_settings, seed_from, whole_number
from bknn_opt._survey.survey import Survey, SurveyClass
from bknn_opt._wording import counted, free_name, listed
from bknn_opt.errors import BknnWarning, InputError

_MAX_DRAWN_CELLS = 500_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Plan(base.Result):
    """Each recipient's possible donors and their probabilities ψ. Made by `calibrate`."""

    _survey: Survey
    _calibrations: tuple[Calibration, ...]  # one for each class that has recipients

    @property
    def k(self) -> int:
        """The largest k over the classes; 0 if nothing is missing."""
        return max((each.k for each in self._calibrations), default=0)

    @property
    def seed(self) -> int:
        """The `rng` that reproduces these neighbour lists."""
        return self._survey.options.rng

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened."""
        return tuple(notices.of_plan(self._survey, self._calibrations))

    @property
    def left_out(self) -> pd.Index:
        """The respondents that cannot donate because they lack an auxiliary."""
        return base.labels(self._survey, np.flatnonzero(self._survey.left_out))

    @cached_property
    def classes(self) -> pd.DataFrame:
        """A row per class: `rows`, `recipients`, `donors`, `k`, `status`, `solver`, `iterations`,
        `boundary`, and the largest standardised gap under ψ, `std_gap`.

        The status is "feasible", "relaxed", "knn", or "complete" where nothing is missing.
        """
        found = {
            group.key: (
                each.k,
                each.status,
                each.solver,
                each.solution.iterations,
                each.solution.boundary,
                each.gaps(problem).max(initial=0),
            )
            for group, problem, each in self._parts()
        }
        complete = (0, "complete", None, 0, False, 0.0)
        names = ["k", "status", "solver", "iterations", "boundary", "std_gap"]
        details = [found.get(group.key, complete) for group in self._survey.classes]
        return base.class_sizes(self._survey).join(pd.DataFrame(details, columns=names))

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        """A row per recipient and neighbour, nearest first: `recipient`, `donor`, `probability`,
        `distance`, `class`, and their places in the data, `recipient_row` and `donor_row`."""
        return self._pairs(None)

    def fractional(self) -> pd.DataFrame:
        """Fractional imputation: the data with each recipient repeated for each possible donor.

        Adds `donor`, `fraction` (ψ; 1 for a respondent) and `fractional_weight` (d·ψ), numbered if
        the data have these names. Its totals are the mean of all draws, so they have no imputation
        variance. Rows outside `where` are left out.
        """
        survey, pairs = self._survey, self.probabilities.query("probability > 0")
        others = np.flatnonzero(survey.scope & ~survey.lacks.any(axis=1))
        rows = np.concatenate([others, pairs["recipient_row"]])
        order = np.argsort(rows, kind="stable")
        rows, donors = rows[order], np.concatenate([others, pairs["donor_row"]])[order]
        fraction = np.concatenate([np.ones(len(others)), pairs["probability"]])[order]
        table = base.filled(survey, rows, donors)
        added = {
            "donor": base.labels(survey, donors).astype(object).where(donors != rows, None),
            "fraction": fraction,
            "fractional_weight": survey.d[rows] * fraction,
        }
        for name, values in added.items():
            table[free_name(name, table.columns)] = values
        return table

    def draw(
        self,
        *,
        selection: str = "auto",
        tolerance: float = 1e-3,
        landing: str = "lp",
        exact_limit: int = 30,
        work_limit: float = 2.0,
        rng: Any = None,
    ) -> Imputation:
        """Draw one donor for each recipient. The options are those of `impute`."""
        settings = draw_settings(selection, tolerance, landing, exact_limit, work_limit)
        result = self._draws(1, settings, seed_from(rng))[0]
        base.warn(result._draw_warnings)
        return result

    def draw_many(
        self,
        n: int,
        *,
        selection: str = "auto",
        tolerance: float = 1e-3,
        landing: str = "lp",
        exact_limit: int = 30,
        work_limit: float = 2.0,
        rng: Any = None,
    ) -> Draws:
        """Make `n` independent draws in one call. The first is what `draw` gives for that `rng`.

        They are not proper multiple imputations: Rubin's rules understate the variance.
        """
        settings = draw_settings(selection, tolerance, landing, exact_limit, work_limit)
        draws = self._draws(whole_number("n", n), settings, seed_from(rng))
        base.warn(draws._draw_warnings)
        return draws

    def summary(self) -> str:
        """The recipients, k, the balance under ψ, and any warnings."""
        gap = self.classes["std_gap"].max()
        lines = [
            f"Donor probabilities for {counted(len(self._recipients), 'recipient')} "
            f"of {listed(self._survey.options.target)}",
            *notices.describe_plan(self._survey, self._calibrations),
            f"Balance in expectation, under ψ: largest standardised gap {gap:.2g}",
        ]
        return base.summary_text(lines, self.seed, self.warnings)

    def _main_table(self) -> pd.DataFrame:
        return self.classes

    def _parts(self) -> Iterator[tuple[SurveyClass, Problem, Calibration]]:
        for (group, problem), each in zip(self._survey.active, self._calibrations, strict=True):
            yield group, problem, each

    @cached_property
    def _recipients(self) -> np.ndarray:
        """Places in the table, class after class."""
        return base.joined([group.recipients for group, _ in self._survey.active], np.int64)

    def _draws(self, n: int, settings: Settings, seed: int) -> Draws:
        if n * len(self._recipients) > _MAX_DRAWN_CELLS:
            raise InputError(
                f"{n:,} draws for {len(self._recipients):,} recipients exceed the limit of "
                f"{_MAX_DRAWN_CELLS:,} donors in one call. Make several calls."
            )
        work = [
            (
                problem,
                each.donors,
                each.psi,
                self._survey.targets(group),
                settings,
                [substream(seed, "draw", group.key, number) for number in range(n)],
            )
            for group, problem, each in self._parts()
        ]
        by_class = on_workers(select, work, self._survey.options.n_jobs, "Drawing donors")
        selected = tuple(tuple(each[number] for each in by_class) for number in range(n))
        return Draws(self, seed, settings, selected)

    def _pairs(self, slots: list[np.ndarray] | None) -> pd.DataFrame:
        """The table of all cells, or of one slot for each recipient."""
        parts: list[list[np.ndarray]] = [[], [], [], []]
        for number, (group, problem, each) in enumerate(self._parts()):
            donors, psi = each.donors, each.psi
            if slots is not None:
                chosen = np.arange(len(psi))[:, None], slots[number][:, None]
                donors, psi = donors[chosen], psi[chosen]
            real = donors >= 0
            parts[0].append(group.recipients.repeat(real.sum(axis=1)))
            parts[1].append(group.rows[donors[real]])
            parts[2].append(psi[real])
            parts[3].append(distances(problem, donors)[real])
        recipient, donor = base.joined(parts[0], np.int64), base.joined(parts[1], np.int64)
        groups = [group for group, _ in self._survey.active]
        table = {
            "recipient": base.labels(self._survey, recipient),
            "donor": base.labels(self._survey, donor),
            "probability": base.joined(parts[2]),
            "distance": base.joined(parts[3]),
            "class": base.class_column(groups, [len(part) for part in parts[0]]),
            "recipient_row": recipient,
            "donor_row": donor,
        }
        return pd.DataFrame(table).sort_values("recipient_row", kind="stable", ignore_index=True)
