"""Check a table against a step, and put the parts of its `Survey` together."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._compute.random import seed_from, substream
from bknn_opt._faults import ErrorCollector, for_each
from bknn_opt._prediction.features import Features
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.terms import ROW, Term
from bknn_opt._step import Step, balanced, columns_of, conditions_of, predicts
from bknn_opt._survey.classes import cut_into_classes
from bknn_opt._survey.fixed_units import fixed_target, fixed_units
from bknn_opt._survey.follow_ups import assign_outcomes, filter_edits
from bknn_opt._survey.groups import ties_classes, whole_of
from bknn_opt._survey.like_recipients import mostly_hidden
from bknn_opt._survey.matching import Balancing, FromGroup, Matching, Predictions
from bknn_opt._survey.pools import EditRules
from bknn_opt._survey.predicted import Fit, Predicted, add_features
from bknn_opt._survey.related import Related, StepRules, relate
from bknn_opt._survey.roles import Roles, cells_to_fill, refuse_without_respondents, scope_of
from bknn_opt._survey.survey import Survey
from bknn_opt._survey.units import Units, units_of
from bknn_opt._survey.values import ValueMaker, value_maker
from bknn_opt._table.columns import Columns, Variable
from bknn_opt._table.frames import private_copy
from bknn_opt._table.ledger import filled


@dataclass(frozen=True)
class InChain:
    """What a step has from the chain that it is part of."""

    features: Features | None  # shared by the steps
    unused: Collection[Hashable] = ()  # auxiliaries that are not to predict yet
    new_rows: int = 0  # leading rows that come from another table, and only receive
    fits: Mapping[int, Fit] | None = None  # fits to use again, by the number of their target
    fit_all: bool = False  # whether to fit targets that have no recipient, for new rows to come
    rules: StepRules | None = None
    from_groups: Sequence[FromGroup] = ()


def build_survey(data: Any, step: Step) -> Survey:
    return survey_of(Columns(private_copy(data), step.id), step)


def survey_of(table: Columns, step: Step, chain: InChain | None = None) -> Survey:
    seed = seed_from(step.rng)
    read = _read(table, step, chain or InChain(None), seed)
    roles = read.roles
    from_groups = chain.from_groups if chain else ()
    rules = _rules(read, step, from_groups)
    matching, predicted, rules = _match(read, rules, step, seed, chain)
    variables = [roles.values.for_balance(read.variables[name]) for name in balanced(step)]
    balancing = Balancing.of(
        roles,
        variables + [each for target in predicted for each in target.balanced],
        [each for target in predicted for each in target.outcomes],
    )
    classes, outliers = cut_into_classes(step, seed, roles, matching, balancing, rules)
    survey = Survey(
        step=step,
        seed=seed,
        table=read.table,
        empty=read.empty,
        units=read.units,
        roles=roles,
        matching=matching,
        balancing=balancing,
        rules=rules,
        classes=classes,
        outliers=outliers,
        related=read.related,
        carried=tuple((each.t, each.carried) for each in from_groups if each.carried),
    )
    if not ties_classes(step, survey.active):
        return survey
    return replace(survey, whole=whole_of(survey.active, step, survey.overall_scale(), seed))


def rebuilt(survey: Survey, step: Step) -> Survey:
    """The survey's table and seed under another step."""
    new_rows = survey.roles.new_rows
    chain = None
    rules = survey.related.chain if survey.related else None
    if new_rows or rules:
        chain = InChain(None, new_rows=new_rows, rules=rules)
    return survey_of(survey.table.within(True), step.but(rng=survey.seed), chain)


def check_columns(table: Columns, step: Step) -> None:
    """That the table has each column which the step names. The id was checked with the table."""
    for_each(lambda pair: table.get(*pair), (each for each in columns_of(step) if each[1] != "id"))


def check_conditions(table: Columns, step: Step) -> None:
    for_each(lambda pair: Compiler(table).compile(*pair), conditions_of(step))


class _Read(NamedTuple):
    table: Columns
    empty: np.ndarray
    units: Units | None
    roles: Roles
    variables: dict[Hashable, Variable]  # the columns that are matched or balanced on as they are
    unknown_values: list[str]  # sentences on values in `where` that no row has
    related: Related | None


def _read(table: Columns, step: Step, chain: InChain, seed: int) -> _Read:
    """All that can be wrong with the table is found here, and comes as one error."""
    with ErrorCollector() as errors:
        with errors.catching():
            check_conditions(table, step)
        check_columns(table, step)
        applies = np.column_stack([~table.skipped(name) for name in step.target])
        table = table.within(applies.any(axis=1))
        compiler = Compiler(table)
        scope, undecided = scope_of(table, compiler, step)
        view = table = table.within(scope)
        asked = applies & scope[:, None]
        units: Units | None = None
        rules = chain.rules
        with errors.catching():
            lacks = empty = cells_to_fill(table, step, asked)
            if fixed := fixed_target(table, step):
                units = fixed_units(table, step, fixed, empty[:, 0])
            elif step.unit is not None:
                units = units_of(table, step, empty, chain.new_rows)
            if units:
                view = units.view
                table = table.within(view.scope)
                asked = units.at_leaders(asked)
                lacks = asked & np.column_stack([units.holder[name] < 0 for name in step.target])
                rules = rules and rules.for_units(units)
            related = relate(view, step, lacks, rules, seed)
            refuse_without_respondents(view, step, asked, related.lacks if related else lacks)
            values = _values(view, step, asked, lacks, related)
            view = values.table
        with errors.catching():
            variables = _variables(view, units, step)
        with errors.catching():
            d = (units or view).weights(step.weights)
        for_each(partial(view.finite, role="target"), step.target)
    complete = np.ones(len(d), np.bool_)
    for variable in variables.values():
        complete &= ~np.isnan(variable.values)
    held_back = related.held_back if related else np.zeros_like(asked)
    roles = Roles(values, d, undecided, asked, complete, held_back, chain.new_rows)
    return _Read(table, empty, units, roles, variables, compiler.warnings, related)


def _values(
    view: Columns, step: Step, asked: np.ndarray, lacks: np.ndarray, related: Related | None
) -> ValueMaker:
    if related is None:
        return value_maker(view, step, asked, lacks)
    values = value_maker(view.over(filled(view.data, related.entries)), step, asked, related.lacks)
    limits = related.limits.get(0) if related.adjusts else None
    return replace(values, deduced=(*related.entries, *values.deduced), limits=limits)


def _variables(table: Columns, units: Units | None, step: Step) -> dict[Hashable, Variable]:
    options = dict.fromkeys(() if predicts(step) else step.auxiliaries, "auxiliaries")
    options |= {name: "balance_on" for name in balanced(step) if name not in options}
    read = partial(units.of_members, table) if units else table.variable
    found = for_each(lambda pair: read(*pair), options.items())
    return dict(zip(options, found, strict=True))


def _rules(read: _Read, step: Step, from_groups: Sequence[FromGroup]) -> EditRules:
    roles = read.roles
    related = read.related
    compiler = Compiler(roles.values.table)
    terms = [compiler.compile(rule, "rule") for rule in step.rules]
    columns = dict(compiler.values)
    if not roles.values.copies:
        columns[ROW] = np.arange(len(roles.d))
    unknown = tuple(dict.fromkeys([*read.unknown_values, *compiler.warnings]))
    preferred: tuple[tuple[Term, ...], ...] = ()
    in_members = terms
    if related:
        required = list(map(related.required, step.rules))
        in_members = [term for term, own in zip(terms, required, strict=True) if own is None]
        in_members += related.on_targets
        terms = [own or term for term, own in zip(terms, required, strict=True)]
        columns |= related.columns
        preferred = related.preferred
    if read.units and roles.lacks.any() and (more := read.units.for_members(in_members, columns)):
        columns[ROW] = np.arange(len(roles.d))
        preferred = (*preferred, more)
    for each in (each for each in from_groups if each.preferred):
        columns |= each.columns
        preferred = (*preferred, each.preferred)
    return EditRules(step.rules, tuple(terms), columns, roles, unknown, preferred=preferred)


def _match(
    read: _Read, rules: EditRules, step: Step, seed: int, chain: InChain | None
) -> tuple[Matching, list[Predicted], EditRules]:
    """The matching, each target's prediction, and the rules with what follow-ups add to them."""
    roles = read.roles
    features = _features(read, step, chain)
    from_groups = chain.from_groups if chain else ()
    fits = dict(chain.fits or {}) if chain else {}
    unused = set(chain.unused if chain else ())
    edits = []
    # Plain `impute` applies rules without the correction for filters.
    if (predicts(step) or chain) and len(step.target) == 1 and roles.values.copies:
        edits = filter_edits(rules.terms, step.target[0], (*step.auxiliaries, *step.classes))
        edits += chain.rules.ahead.edits if chain and chain.rules and chain.rules.ahead else ()
    predictors = step.auxiliaries
    if predicts(step) or edits:
        encodings = next((dict(fit.encodings) for fit in fits.values()), None)
        features = features or Features(len(roles.d), seed, encodings)
        if read.related and (hidden := read.related.hidden):
            features = features.hiding(hidden)
            unused |= mostly_hidden(hidden, np.logical_or.reduce(roles.responds, axis=1))
        predictions = Predictions(features, step, roles, seed, unused, from_groups)
        predictors = predictions.predictors
        features = predictions.features
    if edits and roles.lacks.any():
        rng = np.random.default_rng(substream(seed, "steering"))
        matrix = predictions.matrix(0)
        assigned = assign_outcomes(edits, rules.columns, matrix, roles.lacks[:, 0], roles.d, rng)
        rules = replace(rules, assigned=assigned)
    if not predicts(step):
        variables = tuple(read.variables[name] for name in step.auxiliaries)
        unmatched = np.logical_and.reduce([np.isnan(each.values) for each in variables])
        variables += tuple(variable for each in from_groups for variable in each.variables())
        return Matching(variables, unmatched, predictors, features), [], rules

    predicted = []
    for t, lacking in enumerate(roles.lacks.T):
        needed = lacking.any()
        if needed and t in fits:
            predicted.append(predictions.by_earlier_fit(t, fits[t]))
        elif needed:
            fits[t] = predictions.fit(t)
            predicted.append(fits[t].variables)
        elif chain and chain.fit_all:
            fits[t] = predictions.fit(t)
    variables = tuple(each for target in predicted for each in target.distance)
    if predicted:
        variables += tuple(variable for each in from_groups for variable in each.matched_on)
    return Matching(variables, predictions.unmatched, predictors, features, fits), predicted, rules


def _features(read: _Read, step: Step, chain: InChain | None) -> Features | None:
    """The chain's are of rows. A unit that counts once encodes its own."""
    units = read.units
    if chain is None or chain.features is None or (units and units.counts_once):
        return None
    if units and predicts(step) and read.roles.lacks.any():
        return chain.features.by_unit(add_features(chain.features, read.table, step), units.leader)
    return chain.features
