"""Conditions that name the previous wave, at the first and the last wave of a group."""

from __future__ import annotations

from bknn_opt._rules.terms import Term, joined
from bknn_opt._table.grouping import OtherWave


def names_other_wave(term: Term) -> bool:
    return any(isinstance(name, OtherWave) for name in term.columns)


def holding_at_first(where: Term, is_first: Term) -> Term:
    """In a first wave, a part that is unknown for lack of a previous wave holds."""
    parts = []
    for part in where.joined_by("and"):
        unknown_at_first = Term("and", (is_first, Term("missing", (part,))))
        parts.append(Term("or", (part, unknown_at_first)) if names_other_wave(part) else part)
    return joined("and", parts)


def binding_both_waves(rule: Term, from_before: Term, is_last: Term) -> Term:
    """The rule, and the same rule as it is seen `from_before`, by the earlier of its two waves."""
    parts = list(rule.joined_by("and"))
    for own, part in zip(rule.joined_by("and"), from_before.joined_by("and"), strict=True):
        if not names_other_wave(own) or own.uses("donor"):  # the next wave has its own donor
            continue
        # Most parts are unknown in a last wave, and so are not broken there.
        excused = names_other_wave(part) and not part.uses("missing")
        parts.append(part if excused else Term("or", (is_last, part)))
    return joined("and", parts)
