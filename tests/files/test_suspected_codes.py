"""Which spellings are missing, and which extreme values are pointed out as likely codes."""

import pytest
from tiny_files import IN_AN_EMPTY_FOLDER, guesses, package_file, text_file, values, workbook

pytestmark = IN_AN_EMPTY_FOLDER

DOCUMENTED = r". NA na N/A n/a N.A. n.a. <NA> #N/A #NA #NV #NULL! \N NaN nan NaT NULL null None"
TWENTY = " ".join(map(str, range(20)))


def test_the_documented_spellings_are_missing():
    words = [*DOCUMENTED.split(), ".a", ".z", ".A", ".Z", "._", "", " "]
    assert values(text_file([*words, "1"])) == [None] * len(words) + [1]


def test_words_that_only_resemble_them_are_answers():
    words = ["Nan", "none", "NONE", "Null", "Na", "N/a", "-", "?", "..", ".ab", "missing"]
    assert values(text_file(words)) == words


def test_each_kind_of_missing_cell_is_listed_once_with_its_flag():
    path = text_file(["1", "", "NA", "n/a", "refused", "skip", "null"])
    assert guesses(path, na=["refused", "null"], skip_code="skip") == [
        "'refused' is missing (--na)",
        "'null' is missing (--na)",
        "'skip' does not apply, and stays (--skip-code)",
        "'NA' is missing (--keep NA)",
        "'n/a' is missing (--keep)",
    ]


def test_at_most_six_declared_codes_are_listed():
    ranges = {"x": [{"lo": 91, "hi": 98}]}
    path = package_file("sav", [1.0, None, *range(91, 99)], missing_ranges=ranges)
    assert values(path) == [1] + [None] * 9
    assert guesses(path, skip_code=91, na=92) == [
        *(f"{code} is missing, as the file declares" for code in range(92, 98)),
        "'91' does not apply, and stays (--skip-code)",
    ]
    assert values(path, keep=98)[-2:] == [None, 98]


def test_tagged_values_are_listed_as_declared():
    path = package_file("dta", [1.5, "a", None], missing_user_values={"x": ["a"]})
    assert guesses(path) == [".a is missing, as the file declares"]


def test_a_labelled_spelling_is_an_answer():
    path = package_file("sav", ["NA", "EU"], labels={"NA": "North America", "EU": "Europe"})
    assert values(path) == ["North America", "Europe"]


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        ("1 2 99", "99"),
        ("1 99", ""),
        ("1 2 9", ""),
        ("1 2 95", ""),
        ("1 2 96", "96"),
        ("1 2 100", ""),
        ("1 2 98.5", ""),
        ("1 2 995 999", ""),
        ("1 2 9998 9999", "9998 9999"),
        ("1 32 99", "99"),
        ("1 33 99", ""),
        ("1 40 96 99", ""),
        ("97 98 99", ""),
        ("1 2 99 inf", "99"),
        ("1 2 999999999", "999999999"),
        ("1 2 1e20", ""),
    ],
)
def test_high_codes_end_just_under_a_power_of_ten_and_stand_apart(cells, codes):
    assert guesses(text_file(cells)) == pointed_out(codes)


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        ("-9 0 1", "-9"),
        ("-9 5", ""),
        ("-2 5 6", "-2"),
        ("-1 5 6", ""),
        ("-9 -1 5 6", ""),
        (f"-1 {TWENTY}", ""),
        (f"-1 {TWENTY} 20", "-1"),
        ("-9 -8 -7 -6 1 2", "-9 -8 -7 -6"),
        ("-9 -8 -7 -6 -5 1 2", ""),
        ("-88 -77 -66 -10 1 2", "-88 -77 -66 -10"),
        ("-8888 -777 -666 -95 1 2", "-8888 -777 -666 -95"),
        ("-94 1 2", ""),
        ("-55 1 2", ""),
        ("-11 1 2", ""),
        ("-9 -2.5 1 2", ""),
        ("-42 -42 -42 1 2", ""),
        ("-42 -42 -42 -42 1 2", "-42"),
        ("-42 -42 -42 -42 1 1 2 2", ""),
        ("-42 -42 -42 -42 1 2 3 3 3 3 3 3 3", "-42"),
        ("-4.2 -4.2 -4.2 -4.2 1 2", ""),
        ("-999 -332 -12 1 2", "-999"),
        ("-999 -333 -12 1 2", ""),
        ("-9999 -9998 -12 1 2", "-9999 -9998"),
        ("-9999 -99 -40 1 2", ""),
        ("-5000 -999 -12 1 2", ""),
        ("-999 -998 -997 -996 -12 1 2", "-999 -998 -997 -996"),
        ("-999 -998 -997 -996 -995 -12 1 2", ""),
        ("-999 -998 -997 -996 1", ""),
        ("-999 -998 -97 -96 -95 1 2", ""),
        ("-9999 -5000 -99 -1.5 1 2", ""),
        ("-99 -98 -97 -1 1 2", "-99 -98 -97"),
        ("-9 1 2 999", "-9 999"),
    ],
)
def test_negative_codes_have_usual_digits_recur_or_lie_far_below_real_losses(cells, codes):
    assert guesses(text_file(cells)) == pointed_out(codes)


def pointed_out(codes):
    return [f"{code} counts as a real value (--na x={code})" for code in codes.split()]


def test_only_a_code_that_is_kept_or_missing_is_no_longer_pointed_out():
    path = text_file("-9 1 2 999")
    assert guesses(path, keep=999) == pointed_out("-9")
    assert guesses(path, na=-9) == ["'-9' is missing (--na)", *pointed_out("999")]


@pytest.mark.parametrize(
    ("days", "codes"),
    [
        ([99, 199], ["99"]),
        ([99, 198], []),
        ([98, 99], []),
        ([50, 99, 20000], []),
        ([0, 99, 20000], ["99"]),
        ([1, 99, 20000], []),
        ([95, 96, 97, 98, 20000], ["95", "96", "97", "98"]),
        ([95, 96, 97, 98, 99, 20000], []),
        ([-9, 20000, 20001, 99999], ["-9", "99999"]),
    ],
)
def test_codes_among_stored_dates_are_far_too_early_or_late(days, codes):
    found = guesses(package_file("dta", days, "%td"))
    assert [guess.split()[0] for guess in found] == codes


def test_a_code_among_dates_is_shown_with_the_day_that_it_counts_as():
    path = package_file("dta", [99, 20000, 20001], "%td", labels={20001: "late", 5: "unused"})
    assert guesses(path) == [
        "99 counts as 1960-04-09 (--na x=99)",
        "20001 counts as 2014-10-05 (--na x=20001)",
    ]
    assert guesses(path, keep=[99, 20001]) == []
    assert guesses(workbook([99, 45000], "yyyy-mm-dd")) == ["99 counts as 1900-04-08 (--na x=99)"]
