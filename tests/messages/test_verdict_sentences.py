"""What a diagnosis says, on tables whose verdicts and figures can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from tiny import balances_at, in_classes, line, out_of_reach

import bknn_opt as bk
from bknn_opt._engine import diagnose
from bknn_opt._messages import verdicts
from bknn_opt._results.base import record_of

NO_K = "no k can work, not even with every admissible donor"


@pytest.fixture(autouse=True)
def no_remedies(monkeypatch):
    """They take most of a diagnosis's time, and have tests of their own."""
    monkeypatch.setattr(diagnose, "find_remedies", lambda survey, assessments: [])


def said(data, target="y", auxiliaries="x", **options):
    summary = bk.diagnose(data, target, auxiliaries, rng=1, **options).summary()
    return [each.strip() for each in summary.splitlines()]


@pytest.mark.parametrize(
    ("data", "options", "headline"),
    [
        (line([1, 2], []), {}, "Feasible: nothing is missing."),
        (balances_at(3), {}, "Feasible. The smallest k that balances is 3."),
        (balances_at(3), {"k": 5}, "Feasible at k = 5. The smallest k that balances is 3."),
        (
            balances_at(4),
            {"k": 2},
            "Infeasible: k = 2 is too small; the smallest k that balances is 4.",
        ),
        (
            balances_at(6),
            {"max_k": 4},
            "Infeasible: no k up to 4 balances, though one beyond max_k does.",
        ),
        (
            balances_at(6),
            {"k": 2, "max_k": 4},
            "Infeasible: no k up to 4 balances, though one beyond max_k does.",
        ),
        (
            balances_at(6),
            {"k": 5, "max_k": 4},
            "Infeasible: no k up to 5 balances, though one beyond max_k does.",
        ),
        (out_of_reach(3), {}, f"Infeasible: {NO_K}."),
        (out_of_reach(2, 3), {}, "Infeasible: the file has only 2 donors for 3 recipients."),
        (
            line([1, 2, 3], [2, 5, 6]),
            {"rules": "donor.x >= x"},
            "Infeasible: 2 recipients have no admissible donor.",
        ),
        (
            line([1, 2, 3], [2, 5]),
            {"rules": "donor.x >= x"},
            "Infeasible: 1 recipient has no admissible donor.",
        ),
        (
            line([1, 3, 9], [2.1, 2.2]),
            {"k": 1, "max_uses": 1},
            "Infeasible: max_uses = 1 is too low at k = 1; the smallest k that works is 3.",
        ),
        (
            line([1, 3, 9], [2, 2, 2, 2]),
            {"max_uses": 1},
            "Infeasible: max_uses = 1 is too low at k = 3.",
        ),
    ],
)
def test_the_headline_gives_the_verdict(data, options, headline):
    assert said(data, **options)[0] == headline


@pytest.mark.parametrize(
    ("donors", "headline"),
    [
        ([0], "Infeasible: class a has no donor for 1 recipient."),
        ([1], "Infeasible: class a has only 1 donor for 1 recipient."),
        ([3, 2], "Infeasible: class b has only 2 donors for 1 recipient."),
        ([1, 1], "Infeasible: 2 classes (a, b) have only 1 donor."),
        ([1, 2], "Infeasible: 2 classes (a, b) have only 2 donors or fewer."),
        ([3, 3, 2], "Infeasible in 3 of 4 classes: 3 where no k can work."),
    ],
)
def test_few_donors_lead_if_they_explain_half_of_the_infeasible_classes(donors, headline):
    small = {name: out_of_reach(n) for name, n in zip("abc", donors, strict=False)}
    assert said(in_classes(**small, z=balances_at(2)), classes="c")[0] == headline


@pytest.mark.parametrize(
    ("columns", "donors", "few"), [(3, 3, True), (3, 4, False), (7, 5, True), (7, 6, False)]
)
def test_donors_are_few_up_to_the_number_of_balancing_columns_and_five(columns, donors, few):
    data = out_of_reach(donors, 3)
    others = pd.DataFrame(np.random.default_rng(0).random((len(data), columns - 1)))
    data = data.join(others.add_prefix("z"))
    assert ("has only" in said(data, auxiliaries=list(data.columns.drop("y")))[0]) == few


def test_the_verdict_follows_its_cause():
    assert said(out_of_reach(2))[1] == f"So {NO_K}."
    lines = said(in_classes(a=out_of_reach(2), b=balances_at(2)), classes="c")
    assert lines[1:3] == [
        "So it is infeasible in 1 of 2 classes: 1 where no k can work.",
        f"Class a: {NO_K}.",
    ]


def test_classes_are_counted_by_verdict_and_the_gravest_is_explained():
    data = in_classes(a=balances_at(3), b=balances_at(2), c=out_of_reach(), d=balances_at(5))
    assert said(data, classes="c", k=2)[:5] == [
        "Infeasible in 3 of 4 classes: 1 where no k can work; 2 where k must be larger.",
        f"The gravest is class c: {NO_K}.",
        "x: the recipients total 10, but any donors would total at most 6.",
        "Most responsible: row 19 (100% of the gap).",
        "Also infeasible in 2 classes (d, a).",
    ]


def test_overall_balance_is_judged_over_all_classes():
    room = in_classes(a=out_of_reach(), b=line([1, 5, 30], [4]))
    assert said(room, classes="c", overall=True)[0] == (
        "Feasible over all classes together. The smallest k that balances is 3."
    )
    none = in_classes(a=out_of_reach(), b=out_of_reach())
    assert said(none, classes="c", overall=True)[:2] == [
        f"Infeasible over all classes together: {NO_K}.",
        "x: the recipients total 20, but any donors would total at most 12.",
    ]


def test_the_reason_the_culprits_and_the_proof_of_a_total_out_of_reach():
    assert said(line([1, 2, 3], [2, 5, 9]))[1:4] == [
        "x: the recipients total 16, but any donors would total at most 9.",
        "Most responsible: rows 5, 4 (100% of the gap).",
        "Proof: score each row by 1 × x. Even if each recipient takes the top-scoring admissible "
        "donor, the weighted total is 7 short of their own.",
    ]
    assert said(line([1, 22, 24], [20]), k=2)[1:4] == [
        "x: the recipients total 20, but their nearest donors (k = 2) would total at least 22.",
        "Most responsible: row 3 (100% of the gap).",
        "Proof: score each row by -1 × x. Even if each recipient takes the top-scoring donor in "
        "its list, the weighted total is 2 short of their own.",
    ]


def test_ten_culprits_are_named_with_their_share():
    # They lie 1 to 15 above the top donor: 105 of 120 in the ten worst.
    rows = ", ".join(map(str, range(17, 7, -1)))
    lines = said(line([1, 2, 3], range(4, 19)))
    assert lines[2] == f"Most responsible: rows {rows} (87.5% of the gap)."


def test_a_category_that_no_donor_has_comes_first():
    data = line([1, 2, 3, 4, 5, 6], [9, 9], kind=[*"aaabbb", "a", "z"])
    assert said(data, auxiliaries=["x", "kind"])[1:3] == [
        "kind=z: only recipients have this category (wanted total 1).",
        "x: the recipients total 18, but any donors would total at most 12.",
    ]
    ruled = said(data, auxiliaries=["x", "kind"], rules="y > 10")
    assert ruled[1].startswith("kind=z: no admissible donor has this category")


def test_a_category_that_is_only_missing_from_the_lists_is_a_total_out_of_reach():
    data = line([1, 2, 3, 90], [2], kind=[*"aaaz", "z"])
    lines = said(data, balance_on="kind", k=2)
    assert lines[1] == (
        "kind=z: the recipients total 1, but their nearest donors (k = 2) would total at most 0."
    )


@pytest.mark.parametrize("columns", [5, 8, 9])
def test_five_totals_and_eight_terms_are_spelled_out(columns):
    names = [f"v{s}" for s in range(columns)]
    x = np.vstack([np.random.default_rng(0).random((12, columns)), np.full(columns, 2)])
    data = pd.DataFrame(x, columns=names).assign(y=[*range(12), np.nan])
    lines = said(data, auxiliaries=names)
    assert [each[:3] for each in lines[1:6]] == [f"{name}:" for name in names[:5]]
    assert (lines[6] == f"Out of reach too: {', '.join(names[5:])}.") == (columns > 5)
    (proof,) = (each for each in lines if each.startswith("Proof"))
    assert proof.count("×") == min(columns, 8)
    assert ("see the direction table" in proof) == (columns > 8)
    brief = said(data.assign(c="a"), auxiliaries=names, classes="c")
    assert [each[:3] for each in brief[2:4]] == ["v0:", "v1:"]
    assert brief[4] == "Most responsible: row 12 (100% of the gap). The tables have more."


@pytest.mark.parametrize("pairs", [1, 3, 4])
def test_three_joint_conflicts_are_spelled_out(pairs):
    """In each pair the donors sum to at most 1, and the recipient to 1.6."""
    corners = [[0, 0], [1, 0], [0, 1]]
    choices = np.indices([3] * pairs).reshape(pairs, -1).T
    donors = np.array(corners)[choices].reshape(len(choices), -1)
    names = [f"{side}{pair}" for pair in range(pairs) for side in "uv"]
    data = pd.DataFrame(np.vstack([donors, np.full(2 * pairs, 0.8)]), columns=names)
    data["y"] = [*range(len(donors)), np.nan]
    lines = said(data, auxiliaries=names)
    together = "each total is within reach alone, but not all of them together."
    sets = {each.split(": ")[0] for each in lines if each.endswith(together)}
    assert len(sets) == min(pairs, 3)
    assert sets <= {f"u{pair}, v{pair}" for pair in range(pairs)}
    assert ("The table of conflicts has 1 more such set." in lines) == (pairs == 4)


def test_a_recipient_without_a_donor_is_given_its_reason():
    data = line([1, 2, 3], [2, 5, 6])
    assert said(data, rules=["donor.x >= x", "y > 0"])[1] == (
        "For 2 rows (4, 5), every donor is excluded by the rule `donor.x >= x`."
    )
    assert said(line([1, 2, 3], [2]), rules=["y < 20", "y > 20"])[1] == (
        "For 1 row (3), every donor is excluded by the rules `y < 20` and `y > 20`."
    )
    lines = said(in_classes(a=out_of_reach(0), b=balances_at(2)), classes="c")
    assert "For 1 row (0), no row in its class has both the value and every auxiliary." in lines


@pytest.mark.parametrize("recipients", [20, 23])
def test_twenty_recipients_without_a_donor_are_explained(recipients):
    lines = said(out_of_reach(3, recipients), rules="donor.x >= x")
    assert lines[1].startswith("For 20 rows")
    assert (lines[2] == "The list of culprits has the other 3.") == (recipients == 23)
    assert lines[2].startswith("No single change") == (recipients == 20)


def test_a_cap_fails_by_count_or_by_balance():
    by_count = said(line([1, 3, 9, 50], [2, 2, 2, 2, 2, 40]), k=2, max_uses=2)
    assert by_count[1] == (
        "5 recipients (4, 5, 6, 7, 8) have only 2 donors (0, 1) between them, who can serve 4."
    )
    by_balance = said(line([1, 2, 3, 9], [8, 8]), max_uses=1)
    assert by_balance[1] == (
        "Balance would need more of 1 donor (3) than the cap allows, for 2 recipients (4, 5). "
        "A bound on the dual proves it."
    )


def test_effective_donors_are_averaged_over_the_recipients_of_feasible_classes():
    # Halfway between two donors gives 2, and a quarter of the way 1 / (9/16 + 1/16) = 1.6.
    data = in_classes(a=line([0, 4], [2]), b=line([0, 4, 99], [1, 1, 1]))
    assert said(data, classes="c")[1] == "1.7 effective donors per recipient at k = 2."
    found = bk.diagnose(in_classes(a=balances_at(2), b=balances_at(4)), "y", "x", classes="c")
    assert found.summary().splitlines()[1].endswith("at k = 2 to 4.")
    data = in_classes(a=line([0, 4], [2]), b=out_of_reach())
    remarks = verdicts.remarks(record_of(bk.diagnose(data, "y", "x", classes="c")))
    assert next(remarks) == "In the feasible classes: 2.0 effective donors per recipient at k = 2."


def test_the_boundary_and_ties_are_remarked_on_for_their_classes():
    data = in_classes(a=line([0, 4], [1]), b=line([0, 4], [4]), c=line([0, 4, 4], [1]))
    assert said(data, classes="c")[2:4] == [
        "The solution is on the boundary in class b: balance forces some donor probabilities to "
        "zero.",
        "Some donors are equally near in class c, so the smallest k may depend on the seed.",
    ]


def test_a_simple_infeasible_case_keeps_its_remarks_and_every_warning():
    data = out_of_reach().assign(kind="a", c="a")
    options = {"rules": ["kind != 'b'", "kind != 'z'"], "exclude": [0]}
    simple = said(data, **options)
    assert sum(each.startswith("Warning: ") for each in simple) == 2
    assert "Out of scope: 1 row neither gave nor received." in simple
    brief = said(data, classes="c", **options)
    (warning,) = (each for each in brief if each.startswith("Warning: "))
    assert warning.endswith(" (And 1 more warning.)")
    assert not any(each.startswith(("Out of scope", "Proof")) for each in brief)
    feasible = said(balances_at(2).assign(kind="a", c="a"), classes="c", rules=options["rules"])
    assert sum(each.startswith("Warning: ") for each in feasible) == 2
    assert "more warning" not in " ".join(feasible)


@pytest.mark.parametrize(
    ("options", "ideas"),
    [
        ({}, "use fewer auxiliaries"),
        ({"classes": "c"}, "widen the classes, use fewer auxiliaries"),
        ({"rules": "y > 0"}, "loosen the rules, use fewer auxiliaries"),
        ({"target": ["y", "z"]}, "use fewer auxiliaries, impute the targets one at a time"),
    ],
)
def test_without_a_remedy_the_ideas_suit_the_options(options, ideas):
    data = out_of_reach().assign(c="a", z=lambda table: table["y"])
    lines = said(data, **options)
    assert lines[-2].endswith(f"Try several at once: {ideas}.")
    assert any(each.startswith("Proof") for each in lines) == (
        not {"classes", "target"} & {*options}
    )


def test_the_error_of_a_large_table_does_not_wait_for_remedies(monkeypatch):
    data = balances_at(4)
    monkeypatch.setattr("bknn_opt._messages.remedies._QUICK_ROWS", len(data) - 1)
    with pytest.raises(bk.InfeasibleError, match=r"remedies has .* ways out\. k = 4 works\.$"):
        bk.impute(data, "y", "x", k=2)
    with pytest.raises(bk.InfeasibleError, match=r"ways out\.$"):
        bk.impute(out_of_reach(9), "y", "x")
    with pytest.raises(bk.InfeasibleError, match="No single change"):
        bk.impute(data.drop(index=5), "y", "x", k=2)
