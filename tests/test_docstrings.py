"""Every public function has an example, and it prints what it shows."""

import doctest
import importlib
import inspect

import pytest
from test_interface import MODULES

import bknn_opt as bk

PUBLIC = [
    value
    for module in (importlib.import_module(f"bknn_opt{suffix}") for suffix in MODULES)
    for value in (getattr(module, name) for name in module.__all__)
    if inspect.isfunction(value) or value is bk.Step
]


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
def test_the_example_in_the_docstring(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(function.__doc__, {"bk": bk}, "example", None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted
    assert not outcome.failed
