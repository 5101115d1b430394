"""The kind of step that draws donors: one imputation, as a `Step` specifies it.

Where the step has a fallback, a recipient that no donor may serve is left out of it, and the rest
are filled.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bknn_opt._chain.chain import ChainStep, StepFailure, Turn
from bknn_opt._chain.later_waves import later_waves
from bknn_opt._chain.rounds import Round, draw_in_rounds, follows_own_waves
from bknn_opt._compute.random import seed_from, substream
from bknn_opt._engine.records import Run, Runs
from bknn_opt._engine.run import calibrate_all, draw, unserved_in
from bknn_opt._faults import for_each
from bknn_opt._prediction.features import Features
from bknn_opt._prediction.missing import draw_first_values
from bknn_opt._rules.syntax import cells_in
from bknn_opt._selection.methods import method_of
from bknn_opt._step import Step, predicts
from bknn_opt._survey.build import InChain, check_columns, check_conditions, survey_of
from bknn_opt._survey.groups import constraints_of
from bknn_opt._survey.predicted import Fit, add_features
from bknn_opt._survey.related import StepRules
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._survey.survey import Survey, Unserved
from bknn_opt._survey.values import source_of
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import column_of

_DRAFT_K = 5  # before the last sweep, no search for k is worth its time
_TOGETHER = 0.2  # by how much a column's missing share among recipients exceeds the donors'


@dataclass(frozen=True)
class DonorsAndFits:
    """What a step keeps of its table, to fill other rows from."""

    donors: np.ndarray  # (N, targets) the cells that may be given
    reserve: np.ndarray  # and those that go only to a recipient with no other donor
    fits: Mapping[int, Fit]  # by the number of their target


class DonorStep(ChainStep):
    """With `kept`, the table has new rows in front of those that it is about."""

    step: Step

    def __init__(self, step: Step, kept: DonorsAndFits | None = None) -> None:
        self.step = step
        self.target = step.target
        self.where = step.where
        self._kept = kept

    def check(self, table: Columns) -> None:
        for_each(lambda check: check(table, self.step), (check_columns, check_conditions))

    def prepare(self, table: Columns, features: Features, imputed: Collection[Hashable]) -> None:
        if predicts(self.step) or not set(imputed).isdisjoint(self.step.auxiliaries):
            add_features(features, table, self.step)

    def fit(self, turn: Turn) -> Runs:
        step = self._for_sweep(turn)
        table = turn.table
        chain = InChain(turn.features)
        if self._kept:
            new_rows = len(table.data) - len(self._kept.donors)
            withheld = np.pad(~(self._kept.donors | self._kept.reserve), ((new_rows, 0), (0, 0)))
            for name, cells in zip(step.target, withheld.T, strict=True):
                table = table.withholding(name, cells)
            chain = replace(chain, new_rows=new_rows, fits=self._kept.fits)
        elif turn.sweep == 0 and turn.sweeps > 1 and predicts(step):
            chain = replace(chain, unused=_start(turn, step, table))

        by_rule = follows_own_waves(table, step, turn.rules.guessed)
        ahead = later_waves(turn.table, step, turn.rules_for(self.step)) if by_rule else None

        def draw_round(one: Round) -> Run:
            own_turn = replace(turn, table=one.table)
            rules = replace(self._rules(own_turn), ahead=ahead)
            in_chain = replace(chain, rules=rules, from_groups=one.from_groups)
            return self._draw(own_turn, one.step, in_chain)

        is_draft = turn.sweep < turn.sweeps - 1
        return draw_in_rounds(
            table, step, turn.features, chain.unused, is_draft, by_rule, draw_round
        )

    def _draw(self, turn: Turn, step: Step, chain: InChain) -> Run:
        rules = chain.rules or StepRules()
        unserved = self._left_by_earlier(turn)
        survey = self._survey(turn, step, chain, unserved)
        while (calibrated := calibrate_all(survey)) is None:
            more = unserved_in(survey)
            # A guess must neither leave a cell empty nor stop the run.
            rows = [each.rows for each in more] or [np.flatnonzero(survey.roles.lacks.any(axis=1))]
            stranded = frozenset(np.concatenate(rows).tolist())
            if not more and any(each.preferred for each in chain.from_groups):
                without = [replace(each, preferred=()) for each in chain.from_groups]
                chain = replace(chain, from_groups=without)
            elif survey.related and survey.related.may_let_off(stranded):
                rules = replace(rules, stranded=rules.stranded | stranded)
            elif more and self.step.on_infeasible != "raise":
                unserved = (*unserved, *more)
            else:
                raise StepFailure(len(turn.earlier), survey)
            survey = self._survey(turn, step, replace(chain, rules=rules), unserved)
        return draw(calibrated, step)[0]

    def _rules(self, turn: Turn) -> StepRules:
        """A respondent that was in reserve stays there for new rows."""
        rules = turn.rules_for(self.step)
        if self._kept is None:
            return rules
        new_rows = len(turn.table.data) - len(self._kept.reserve)
        reserve = np.pad(self._kept.reserve, ((new_rows, 0), (0, 0)))
        cells = {
            name: reserve[:, t] | rules.breaks_guess.get(name, False)
            for t, name in enumerate(self.target)
        }
        return replace(rules, breaks_guess=cells)

    def _for_sweep(self, turn: Turn) -> Step:
        """With the turn's own seed. Before the last sweep, a prediction gets only a quick draft."""
        step = self.step
        seed = turn.seed if step.rng is None else seed_from(step.rng)
        step = step.but(rng=substream(seed, turn.sweep, len(turn.earlier)) % 2**53)
        if turn.sweep == turn.sweeps - 1 or not predicts(step):
            return step
        selection = "cube" if method_of(step).balances else "independent"
        # A constraint may need longer lists than the draft's to serve everyone.
        if step.k == "auto" and not constraints_of(step):
            step = step.but(k=min(_DRAFT_K, step.max_k))
        return step.but(on_infeasible="knn", selection=selection, solver="newton")

    def _survey(
        self, turn: Turn, step: Step, chain: InChain, unserved: tuple[Unserved, ...]
    ) -> Survey:
        """The step's survey without the rows `unserved`."""
        table = turn.table
        withheld = np.zeros(len(table.data), np.bool_)
        for each in unserved:
            withheld[each.rows] = True
        for name in step.target:
            table = table.withholding(name, withheld)
        survey = survey_of(table, step, chain)

        # If the filter question was itself skipped, its follow-ups were not asked either.
        undecided = survey.roles.undecided.copy()
        filled = {*step.target, *(name for each, _ in turn.earlier for name in each.target)}
        for name in cells_in(step.where, table.data.columns):
            if column_of(name) in filled and name not in step.target:
                undecided &= ~table.missing(name)
        return replace(survey, roles=replace(survey.roles, undecided=undecided), unserved=unserved)

    def _left_by_earlier(self, turn: Turn) -> tuple[Unserved, ...]:
        """The recipients whose size or total found no donor."""
        if (source := source_of(self.step)) is None:
            return ()
        left = np.zeros(len(turn.table.data), np.bool_)
        for earlier, result in turn.earlier:
            if source in earlier.target and isinstance(result, Runs):
                for each in (each for run in result.rounds for each in run.survey.unserved):
                    left[each.rows] = True
        left &= turn.table.missing(source)
        left &= np.any([turn.table.missing(name) for name in self.target], axis=0)
        return (Unserved(np.flatnonzero(left), lacking=source),) if left.any() else ()


def _start(turn: Turn, step: Step, table: Columns) -> set[Hashable]:
    """Give first values to the predictors that later steps fill, and name those among them that
    must not predict yet.

    These are the ones that are missing together with the target. They would be filled from each
    other in every later sweep, and so keep whatever error their first values had.
    """
    features = turn.features
    filled = {*step.target, *(name for each, _ in turn.earlier for name in each.target)}
    waiting = {name for each in turn.later for name in each.target}
    predictors = [name for name in step.auxiliaries if name in features and name not in step.target]
    targets = [name for name in step.target if name in features]
    seed = substream(step.rng, "start")
    draw_first_values(
        features, [*predictors, *targets], waiting - set(targets), len(table.data), seed
    )

    scope = rows_in_scope(table, step)
    lacks = np.any([table.missing(name) & ~table.skipped(name) for name in step.target], axis=0)
    return {
        name
        for name in waiting.intersection(predictors) - filled
        if _missing_together(features.missing(name)[scope], lacks[scope])
    }


def _missing_together(missing: np.ndarray, lacks: np.ndarray) -> bool:
    if lacks.all() or not lacks.any():
        return False
    return bool(missing[lacks].mean() - missing[~lacks].mean() > _TOGETHER)
