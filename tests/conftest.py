import gc

import numpy as np
import pytest
from typer.testing import CliRunner

import bknn_opt as bk
from bknn_opt._cli import app
from bknn_opt._feasibility import lp
from bknn_opt._probabilities import Solution, capped, convex, newton, overall


def pytest_collection_finish():
    """Spare the garbage collector its walks over the loaded libraries, a tenth of the run."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def mu():
    """MU284 with 30% nonresponse and unequal weights."""
    data = bk.datasets.example()
    return data.assign(w=1 + data["LABEL"] % 4 * 0.7)


@pytest.fixture
def newton_stalls(monkeypatch):
    """Wherever it looks for exact balance: in a class, overall, or under a cap."""
    stalled, solve = Solution("stalled", 0), overall.solve
    monkeypatch.setattr(newton, "solve", lambda cells: stalled)
    monkeypatch.setattr(capped, "solve", lambda cells, cap: (stalled, np.zeros(len(cells.x))))
    monkeypatch.setattr(overall, "solve", lambda c, **how: solve(c, **how) if how else stalled)


@pytest.fixture
def no_solver_works(newton_stalls, monkeypatch):
    monkeypatch.setattr(convex, "_ATTEMPTS", ())
    monkeypatch.setattr(lp, "_ATTEMPTS", ())


@pytest.fixture
def bknn(tmp_path, monkeypatch):
    """Run the command in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
