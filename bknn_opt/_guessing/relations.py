"""All the guesses for a table, without those that an equality implies."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import permutations

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._guessing.equalities import guess_equalities
from bknn_opt._guessing.level_pairs import guess_level_pairs
from bknn_opt._guessing.observed import LONGEST_RULE, read
from bknn_opt._guessing.orders import guess_orders
from bknn_opt._guessing.other_units import guess_orders_across_units
from bknn_opt._table.columns import Columns


def guess_relations(table: Columns, names: Sequence[Hashable]) -> list[str]:
    """Rules that the observed cells in scope obey, and would not by chance; equalities first."""
    # Overflow and empty margins give infinity or NaN, which pass none of the tests.
    with single_threaded_blas(), np.errstate(all="ignore"):
        amounts, factors = read(table, names)
        equalities = guess_equalities(amounts, factors)
        tied = {pair for each in equalities for pair in permutations(each.names, 2)}
        # What holds for a column would be found again for a function of it alone.
        copies = {each.names[0] for each in equalities if len(each.names) == 2}
        amounts = [each for each in amounts if each.name not in copies]
        factors = [each for each in factors if each.name not in copies]
        sums = [each.terms for each in equalities if each.terms]
        orders, in_order = guess_orders(amounts, tied, sums)
        rules = [
            *(each.text for each in equalities),
            *orders,
            *guess_orders_across_units(amounts, tied),
            *guess_level_pairs(factors, amounts, tied | in_order),
        ]
    return [rule for rule in rules if len(rule) <= LONGEST_RULE]
