"""One table gives the same typed values in every form, before and after it is written."""

import numpy as np
import pandas as pd
import pytest
from forms import FORMS

from bknn_opt._files import ReadOptions, open_table, write_table

ROWS = 40
RECIPIENTS, DONORS = np.array([3, 11, 39]), np.array([0, 20, 0])


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.arange(ROWS) + 1001,
            "zip": [f"{code:05}" for code in rng.choice(9000, ROWS, replace=False)],
            "region": rng.choice(["Zürich", "Genève", "Bern; Stadt", 'The "Alps", east'], ROWS),
            "age": rng.integers(18, 90, ROWS),
            "weight": rng.uniform(0.5, 3000, ROWS),
            "income": rng.normal(0, 1e6, ROWS).round(2),
        }
    )
    frame.loc[RECIPIENTS, "income"] = np.nan
    frame.loc[[5, 6], "region"] = None
    return frame


def options(flags):
    words = iter(word for flag in flags for word in flag.split("="))
    given = {name[2:].replace("-", "_"): value for name, value in zip(words, words, strict=True)}
    return ReadOptions(**{k: int(v) if k == "skip_rows" else v for k, v in given.items()})


def assert_holds(table, expected):
    found = table.frame(list(expected)).set_axis(list(expected), axis=1)
    wanted = expected.astype({"zip": "category", "region": "category"})
    pd.testing.assert_frame_equal(found, wanted, check_exact=True)
    assert table.frame([], labels=["id"]).iloc[:, 0].tolist() == [str(i) for i in expected["id"]]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike_and_survives_writing(form, survey, tmp_path):
    path, flags = FORMS[form](survey, tmp_path)
    table = open_table(path, options(flags))
    assert_holds(table, survey)

    out = tmp_path / f"out{path.suffix}"
    added = pd.DataFrame({"share": np.arange(ROWS) / 16})
    write_table(table, out, {"income": (RECIPIENTS, DONORS)}, added)
    completed = survey.assign(share=added["share"])
    completed.loc[RECIPIENTS, "income"] = survey["income"].to_numpy()[DONORS]
    assert_holds(open_table(out, options([] if "--skip-rows" in flags else flags)), completed)


@pytest.mark.parametrize("target", ["csv", "xlsx", "parquet", "sav", "dta", "xpt"])
@pytest.mark.parametrize(
    "form", ["csv-thousands-point", "xlsx", "parquet-categories", "sav", "dta-tagged", "xpt"]
)
def test_every_format_converts_to_every_other(form, target, survey, tmp_path):
    path, _ = FORMS[form](survey, tmp_path)
    write_table(open_table(path), tmp_path / f"out.{target}", {})
    assert_holds(open_table(tmp_path / f"out.{target}"), survey)
