"""Which columns can be filters, and where the limits of a guessed skip pattern fall."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import special

from bknn_opt._chain import skip_evidence
from bknn_opt._chain.filters import ByThreshold, ByValue, Filters
from bknn_opt._chain.skip_evidence import CODED, FOLLOWED, SUSPECTED
from bknn_opt._rules.syntax import literal
from bknn_opt._table.columns import Columns


def filters_of(**columns):
    return Filters(Columns(pd.DataFrame(columns), None), columns)


def guess(empty, standard=FOLLOWED, rows=None, **columns):
    empty = np.asarray(empty, bool)
    rows = np.ones(len(empty), bool) if rows is None else rows
    return skip_evidence.guess_condition(
        empty, rows, filters_of(**columns), lambda name: True, standard
    )


def by_counts(counts, standard=FOLLOWED):
    """`counts` gives the answers and the empty cells at each value of the filter."""
    values = np.repeat(list(counts), [sum(pair) for pair in counts.values()])
    empty = np.concatenate([np.repeat([False, True], pair) for pair in counts.values()])
    return guess(empty, standard, f=values)


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([1, 1], None),
        ([1, 2, 3], "codes"),
        ([1, 2, 3, 4], "steps"),
        (range(30), "steps"),
        (range(31), "threshold"),
        ([*[0] * 2000, *range(31)], "threshold"),
        ([*range(31), 2**53 - 1], "threshold"),
        ([*range(31), -(2**53)], None),
        ([f"a{row % 130}" for row in range(300)], "codes"),
        ([f"a{row % 131}" for row in range(300)], None),
        (pd.date_range("2020", periods=3), "threshold"),
        (pd.to_timedelta([1, 2, 3], "D"), None),
    ],
)
def test_how_a_column_is_read_as_a_filter(values, kind):
    filters = filters_of(f=values)
    assert len(filters) == (kind is not None)
    ordered = [each.ordered for each in filters.by_value]
    assert ordered == {"codes": [False], "steps": [True]}.get(kind, [])


@pytest.mark.parametrize(
    ("off", "condition"),
    [
        ([0], "f != 'a'"),
        ([0, 1], "f not in ['a', 'b']"),
        ([0, 1, 2], "f in ['d', 'e']"),
        ([0, 1, 2, 4], "f == 'd'"),
    ],
)
def test_a_condition_lists_the_fewer_values(off, condition):
    assert ByValue("f", np.arange(5), list("abcde"), False).condition(np.array(off)) == condition


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (2.0, "2"),
        (np.True_, "True"),
        (Decimal("2.5"), "2.5"),
        ("2", "'2'"),
        (2**53 - 1, "9007199254740991"),
        (-(2**53), "'-9007199254740992'"),
        (datetime.date(2020, 3, 1), "'2020-03-01'"),
    ],
)
def test_a_value_is_written_as_a_condition_reads_it(value, text):
    assert literal(value) == text


@pytest.mark.parametrize(
    ("before", "after", "limit"),
    [
        ("2019-11-20", "2020-02-03", "2020-01-01"),
        ("2020-02-20", "2020-03-03", "2020-03-01"),
        ("2020-02-20 18:00", "2020-02-21 06:00", "2020-02-21"),
    ],
)
def test_a_date_limit_is_the_start_of_a_year_a_month_or_a_day(before, after, limit):
    days = (np.array([before, after], "M8[s]") - np.datetime64("1970")) / np.timedelta64(1, "D")
    by = ByThreshold("f", days, dates=True)
    assert by.condition((1, 0), None) == f"f >= '{limit}'"
    assert by.condition(None, (0, 1)) == f"f < '{limit}'"


@pytest.mark.parametrize(
    ("seconds", "low", "high"),
    [
        ([0, 86_400], "f > '1970-01-01'", "f <= '1970-01-01'"),
        ([10.5, 13.5], "f >= '1970-01-01T00:00:13'", "f < '1970-01-01T00:00:11'"),
    ],
)
def test_a_date_limit_may_be_a_value_or_a_second(seconds, low, high):
    by = ByThreshold("f", np.array(seconds) / 86_400, dates=True)
    assert by.condition((1, 0), None) == low
    assert by.condition(None, (0, 1)) == high


def test_a_date_limit_is_in_the_columns_own_zone():
    days = pd.date_range("2019-11-12 00:30", periods=100, tz="Etc/GMT-9")
    assert guess(days.year < 2020, f=days) == "f >= '2020-01-01'"


@pytest.mark.parametrize(("values", "condition"), [(130, "f >= 103"), (131, "f >= 100")])
def test_a_limit_among_many_whole_numbers_is_rounded(values, condition):
    assert ByThreshold("f", 3 + 10.0 * np.arange(values)).condition((10, 9), None) == condition


def test_a_limit_in_single_precision_still_includes_its_value():
    values = np.array([0.05, 0.7, 0.72], np.float32).astype(float)
    assert ByThreshold("f", values).condition(None, (1, 2)) == "f <= 0.7"


@pytest.mark.parametrize(("standard", "fewest"), [(FOLLOWED, 10), (SUSPECTED, 30), (CODED, 3)])
def test_the_fewest_rows_of_a_pattern(standard, fewest):
    for rows in (fewest - 1, fewest):
        # One empty cell elsewhere is no part of the pattern.
        by_value = by_counts({"on": (999, 1), "off": (0, rows)}, standard)
        assert by_value == ("f == 'on'" if rows == fewest else None)
        by_threshold = by_counts({0: (0, rows)} | dict.fromkeys(range(1, 40), (150, 0)), standard)
        assert by_threshold == ("f >= 1" if rows == fewest else None)


@pytest.mark.parametrize(("standard", "most"), [(FOLLOWED, 0), (SUSPECTED, 6), (CODED, 10)])
def test_the_share_of_stray_answers(standard, most):
    assert by_counts({"on": (900, 0), "off": (most, 201 - most)}, standard) == "f == 'on'"
    assert by_counts({"on": (900, 0), "off": (most + 1, 200 - most)}, standard) is None


@pytest.mark.parametrize(("strays", "found"), [(10, True), (12, False)])
def test_strays_must_be_ten_times_rarer_than_answers_overall(strays, found):
    """About 11% of all the rows have an answer."""
    condition = by_counts({"on": (110, 0), "off": (strays, 1000 - strays)}, SUSPECTED)
    assert bool(condition) == found


def test_a_stray_answer_cancels_an_empty_cell():
    """If a tenth of the rows answer, 2 × 0.9ⁿ is below one in a million from n = 138."""
    asked = (999, 8999)
    assert by_counts({"on": asked, "off": (1, 139)}, SUSPECTED) == "f == 'on'"
    assert by_counts({"on": asked, "off": (1, 138)}, SUSPECTED) is None


@pytest.mark.parametrize(("rows", "condition"), [(4, "f != 'off'"), (5, "f == 'on'")])
def test_a_further_value_joins_a_pattern_below_one_chance_in_twenty(rows, condition):
    assert by_counts({"on": (100, 100), "off": (0, 60), "rare": (0, rows)}) == condition


def test_the_rate_of_nonresponse_has_one_answer_and_one_empty_cell_added():
    """Two answers give a rate of 1/4, and 2 / 4ⁿ is below one in a million from n = 11."""
    assert by_counts({"on": (2, 0), "off": (0, 11)}) == "f == 'on'"
    assert by_counts({"on": (2, 0), "off": (0, 10)}) is None


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("before", "after"),
    [((2, 6), None), ((2, 6), (4, 4)), ((40, 0), None), ((1, 0), (1, 9))],
)
def test_an_ordered_value_is_judged_by_the_better_neighbour_or_by_all(sign, before, after):
    asked = {1: (80, 20), 2: (80, 20), 3: before} | ({5: after} if after else {})
    filled, blank = np.sum(list(asked.values()), axis=0)
    overall = (blank + 1) / (filled + blank + 2)
    beside = min((pair[1] + 2 * overall) / (sum(pair) + 2) for pair in (before, after) if pair)
    rate = max(overall, beside)
    fewest = max(int(np.log(1e-6 / (len(asked) + 1)) / np.log(rate)) + 1, 10)
    for rows in (fewest - 1, fewest):
        counts = {sign * value: pair for value, pair in (asked | {4: (0, rows)}).items()}
        assert by_counts(counts) == (f"f != {4 * sign}" if rows == fewest else None)


def test_up_to_three_filters_are_found_and_the_widest_comes_first():
    row = np.arange(2310)
    columns = {"d": row % 11, "b": row % 5, "a": row % 3, "c": row % 7}
    columns = {name: np.minimum(values, 1) for name, values in columns.items()}
    empty = np.any([values == 0 for values in columns.values()], axis=0)
    condition = guess(empty, **columns)
    assert condition.replace("(", "").replace(")", "") == "a == 1 and b == 1 and c == 1"


def test_only_the_given_rows_are_evidence():
    row = np.arange(300)
    inside = row % 2 == 0
    empty = inside & (row < 100)
    for values, condition in ((row, "f >= 100"), (row // 100, "f != 0")):
        assert guess(empty, f=values) is None
        assert guess(empty, rows=inside, f=values) == condition


def test_rows_that_lack_one_filter_are_evidence_for_the_next():
    age = np.append(np.arange(200) // 2, [np.nan] * 40)
    empty = ~(age >= 30)
    condition = guess(empty, age=age, home=np.isnan(age) * 1)
    assert condition.replace("(", "").replace(")", "") == "age >= 30 and home == 0"


@pytest.mark.parametrize(
    ("first", "last", "condition"),
    [(20, 99, "f >= 20"), (0, 79, "f <= 79"), (20, 79, "20 <= f <= 79"), (1, 79, "f <= 79")],
)
def test_each_end_needs_its_own_evidence(first, last, condition):
    values = np.arange(300) // 3
    assert guess((values < first) | (values > last), f=values) == condition


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("strays", "found"), [([3, 6], True), ([3, 6, 9], False)])
def test_two_of_the_ten_outermost_rows_may_be_strays(sign, strays, found):
    values = np.arange(600)
    empty = (values < 300) & ~np.isin(values, strays)
    assert bool(guess(empty, SUSPECTED, f=sign * values)) == found
    assert guess(empty, f=sign * values) is None


def fading(start, at):
    """200 empty rows, then answers only `at` these places up to `start`, and then 2,000 more."""
    inside = np.isin(np.arange(start), at)
    return ~np.concatenate([np.zeros(200, bool), inside, np.ones(2000, bool)])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("eighth", "abrupt"), [(20, True), (21, False)])
def test_the_first_eight_answers_must_come_at_two_fifths_of_the_overall_rate(sign, eighth, abrupt):
    empty = fading(eighth - 1, range(7))
    values = sign * np.arange(len(empty))
    assert bool(guess(empty, f=values)) == abrupt
    assert guess(empty, SUSPECTED, f=values)


def log_chance_of_run(run, inside):
    """The response in a window beside the run, lowered if it is higher in the window after."""
    window = max(run, 50)
    near, further = inside[:window].mean(), inside[window : 2 * window].mean()
    slope = max(further - near, 0) / window
    response = np.maximum(near - slope * (window / 2 + np.arange(run)), 0).mean()
    missed, answered = (1 - response) * window + 1, response * window + 1
    return special.betaln(missed + run, answered) - special.betaln(missed, answered)


@pytest.mark.parametrize(("near", "further"), [(4, 5), (3, 4), (4, 2), (2, 2), (2, 3)])
def test_response_that_falls_towards_a_threshold_is_taken_to_go_on_falling(near, further):
    """Of every five rows, `near` answer in the first 50 rows, and `further` in the rest."""
    row = np.arange(400)
    inside = row % 5 < np.where(row < 50, near, further)
    for run in range(12, 90):
        empty = ~np.append(np.zeros(run, bool), inside)
        by = ByThreshold("f", np.arange(len(empty), dtype=float))
        evidence = -log_chance_of_run(run, inside) - np.log(len(empty))
        everyone = np.ones(len(empty), bool)
        assert skip_evidence._pattern(by, empty, everyone, FOLLOWED, evidence - 1e-6)
        assert not skip_evidence._pattern(by, empty, everyone, FOLLOWED, evidence + 1e-6)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("first", "limit"), [(204.5, 200), (205.5, 205)])
def test_a_limit_may_move_over_the_rows_that_could_be_empty_by_luck(sign, first, limit):
    """Where half answer, four empty rows may be luck, and the fifth is surely beyond."""
    row = np.arange(-150, 300)
    empty = (row < 0) | (row % 2 == 1)
    expected = f"f >= {limit}" if sign > 0 else f"f < -{limit}"
    assert guess(empty, f=sign * (first + row)) == expected


def either(rows, usable=lambda name: True, strays=0, **more):
    """The question is skipped in `rows` rows, where both a and b are 0."""
    a = np.repeat([0, 0, 1, 1], [rows, 200, 200, 200])
    b = np.repeat([0, 1, 0, 1], [rows, 200, 200, 200])
    empty = (a + b == 0) & (np.arange(len(a)) >= strays)
    filters = filters_of(a=a, b=b, **more)
    return skip_evidence.either_condition(empty, np.ones(len(a), bool), filters, usable)


def test_a_pattern_of_either_filter_needs_thirty_rows_and_no_stray():
    assert either(30) == "a == 1 or b == 1"
    assert either(29) is None
    assert either(100, strays=1) is None
    assert either(100, usable=lambda name: name != "a") is None


def test_the_first_half_of_either_is_sought_where_empty_cells_are_most_striking():
    row = np.arange(700)
    idle = {f"idle{bit}": row >> bit & 1 for bit in range(4)}
    assert either(100, **idle) == "a == 1 or b == 1"


@pytest.mark.parametrize(("rows", "found"), [(56, True), (55, False)])
def test_a_pattern_of_either_filter_counts_the_filters_twice(rows, found):
    """A quarter answer. Two values and 2 × 2 filters give 8 × 0.75ⁿ, 1e-6 at n = 55.3."""
    a = np.repeat([0, 0, 1, 1], [rows, 398, 400, 400])
    b = np.repeat([0, 1, 0, 1], [rows, 398, 400, 400])
    empty = np.arange(len(a)) < rows + 299
    everyone = np.ones(len(a), bool)
    condition = skip_evidence.either_condition(
        empty, everyone, filters_of(a=a, b=b), lambda name: True
    )
    assert bool(condition) == found


@pytest.mark.parametrize(
    "decoy", [(50, 30), (50, 45), (75, 75), (300, 170), (300, 260), (3000, 900), (1, 29), (1, 30)]
)
def test_either_tries_the_three_values_with_the_highest_score_and_thirty_empty_cells(decoy):
    """The score is (empty - expected) / √rows. Three columns mark the same decoy rows."""
    counts = [100, 200, 200, 200, *decoy]
    a = np.repeat([0, 0, 1, 1, 1, 1], counts)
    b = np.repeat([0, 1, 0, 1, 1, 1], counts)
    marked = np.repeat([0, 0, 0, 0, 1, 1], counts)
    empty = np.repeat([True, False, False, False, False, True], counts)

    def score(rows):
        return (empty[rows].sum() - empty.mean() * rows.sum()) / np.sqrt(rows.sum())

    tried = score(a == 0) > score(marked == 1) or decoy[1] < 30
    filters = filters_of(c=marked, d=marked, e=marked, a=a, b=b)
    found = skip_evidence.either_condition(empty, np.ones(len(a), bool), filters, lambda name: True)
    assert bool(found) == tried


def test_either_is_judged_on_the_given_rows_only():
    a, b, outside = (np.arange(800) >> bit & 1 for bit in range(3))
    empty = a + b + outside == 0
    found = skip_evidence.either_condition(
        empty, outside == 0, filters_of(a=a, b=b), lambda name: True
    )
    assert found == "a == 1 or b == 1"


def test_a_pattern_takes_out_only_the_rows_beyond_an_end_that_it_states():
    values = np.arange(300.0) // 3
    everyone = np.ones(300, bool)
    for sign in (1, -1):
        by = ByThreshold("f", sign * values)
        pattern = skip_evidence._pattern(by, (values < 20) | (values == 99), everyone, FOLLOWED, 14)
        assert np.array_equal(pattern.off, values < 20)


@pytest.mark.parametrize(("strays", "condition"), [(2, "f >= 2"), (4, None)])
def test_a_threshold_passes_over_values_with_few_enough_strays(strays, condition):
    """Beside a response of 4%, a hundred empty cells may be luck."""
    counts = {0: (0, 100), 1: (strays, 100 - strays)} | dict.fromkeys(range(2, 40), (20, 0))
    assert by_counts(counts, SUSPECTED) == condition


def test_a_value_without_rows_is_no_neighbour():
    grade = np.repeat([1, 2, 3, 4, 5], [300, 300, 100, 5, 30])
    empty = (grade == 5) | (grade == 3) & (np.arange(735) % 10 > 0)
    assert guess(empty, rows=grade != 4, f=grade) is None


def test_a_few_answers_can_show_a_threshold_where_nobody_else_is_asked():
    values = np.arange(2006)
    assert guess(values < 2000, CODED, f=values) == "f >= 2000"


def test_a_limit_among_few_numbers_is_rounded_unless_all_are_whole():
    assert ByThreshold("f", np.array([9.5, 13, 14])).condition((1, 0), None) == "f >= 10"
    assert ByThreshold("f", np.array([-0.5, 0.25])).condition(None, (0, 1)) == "f < 0"


@pytest.mark.parametrize("sign", [1, -1])
def test_the_outermost_value_with_an_answer_is_no_part_of_the_run(sign):
    inside = dict.fromkeys(range(2, 40), (150, 0)) | {1: (150, 5)}
    for rows in (29, 30):
        counts = {sign * value: pair for value, pair in (inside | {0: (0, rows)}).items()}
        assert bool(by_counts(counts, SUSPECTED)) == (rows == 30)


def test_a_date_limit_seconds_from_an_answer_is_not_that_answer():
    days = np.array([18_261.5, 18_262 + 10 / 86_400])
    assert ByThreshold("f", days, dates=True).condition(None, (0, 1)) == "f < '2020-01-01'"
    assert ByThreshold("f", days, dates=True).condition((1, 0), None) == "f >= '2020-01-01'"
    days = np.array([18_262 - 10 / 86_400, 18_263])
    assert ByThreshold("f", days, dates=True).condition(None, (0, 1)) == "f < '2020-01-01'"
