import pytest
from typer.testing import CliRunner

import bknn_opt as bk
from bknn_opt._cli import app


@pytest.fixture
def mu():
    """MU284 with 30% nonresponse and unequal weights."""
    data = bk.datasets.example()
    return data.assign(w=1 + data["LABEL"] % 4 * 0.7)


@pytest.fixture
def bknn(tmp_path, monkeypatch):
    """Run the command in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
