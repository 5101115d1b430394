"""Run a chain, and turn its failures into the errors that users see."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from bknn_opt._chain.chain import Chain, ChainStep, StepFailure, run_chain
from bknn_opt._chain.relations import ChainRules
from bknn_opt._engine.diagnose import diagnose_all
from bknn_opt._faults import ErrorCollector
from bknn_opt._job import step_name
from bknn_opt._messages.verdicts import error_message
from bknn_opt._prediction.features import Encoding
from bknn_opt._results.diagnosis import Diagnosis
from bknn_opt._table.columns import Columns
from bknn_opt.errors import InfeasibleError, InputError, SolverError


def run_or_raise(
    table: Columns,
    steps: Sequence[ChainStep],
    sweeps: int,
    seed: int,
    rules: ChainRules,
    encodings: dict[Hashable, Encoding] | None = None,
) -> Chain:
    """`run_chain`, with errors that name their step."""
    places = [f"In {step_name(n, each.target)}" for n, each in enumerate(steps, 1)]
    with ErrorCollector() as errors:
        for place, each in zip(places, steps, strict=True):
            with errors.catching(place):
                each.check(table)
    rules.check()
    try:
        return run_chain(table, steps, sweeps, seed, rules, encodings)
    except StepFailure as failure:
        place = places[failure.index]
        if failure.survey is None:
            kind = InputError if isinstance(failure.__cause__, InputError) else SolverError
            raise kind(f"{place}: {failure.__cause__}") from None
        found = diagnose_all(failure.survey)
        error = InfeasibleError(f"{place}: {error_message(found)}", Diagnosis(found))
        error.add_note(f"{place}, whose options the remedies are about.")
        raise error from None
