import gc

import numpy as np
import pytest
from typer.testing import CliRunner

import bknn_opt as bk
from bknn_opt._cli import app
from bknn_opt._feasibility import lp
from bknn_opt._probabilities import convex, newton, trust_region
from bknn_opt._probabilities.solution import Solution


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
    solve = newton.solve

    def stalls_on_balance(model, lam=None):
        if not model.cells.unit.any():
            return solve(model)
        zeros = tuple(np.zeros(rows.size) for rows in model.rows[1:])
        return Solution("stalled", 0, multipliers=zeros)

    monkeypatch.setattr(newton, "solve", stalls_on_balance)


@pytest.fixture
def newton_is_cut_short(monkeypatch):
    """After one step in the multipliers of the constraints. Each class is still solved."""

    def one_step(dual, point, goal):
        with monkeypatch.context() as patch:
            # The classes' loop is compiled by now, so it keeps the usual limit.
            patch.setattr(trust_region, "_MAX_ITERATIONS", 1)
            return trust_region.minimise(dual, point, goal)

    monkeypatch.setattr(newton, "minimise", one_step)


@pytest.fixture
def outer_steps(monkeypatch):
    """An entry for each Newton step in the constraints' multipliers, the classes' own aside."""
    steps = []
    step = newton.JointDual.step
    monkeypatch.setattr(newton.JointDual, "step", lambda *given: steps.append(1) or step(*given))
    return steps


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
