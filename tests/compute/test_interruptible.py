"""A solver runs in a thread of its own, so that Ctrl-C need not wait for it."""

import os
import signal
import threading

import pytest

import bknn_opt as bk
from bknn_opt._compute.interruptible import interruptibly


def test_ctrl_c_does_not_wait_for_cvxpy(mu, monkeypatch):
    from cvxpy.reductions.solvers.solving_chain import SolvingChain

    released, returned = threading.Event(), []

    def deaf_solver(*_, **__):
        assert threading.current_thread() is not threading.main_thread()
        os.kill(os.getpid(), signal.SIGINT)
        returned.append(released.wait(60))

    monkeypatch.setattr(SolvingChain, "solve_via_data", deaf_solver)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        bk.calibrate(mu, "RMT85", "P85", k=5, solver="cvxpy")
    signal.signal(signal.SIGINT, before)
    assert not returned
    released.set()


def test_a_solvers_error_crosses_from_its_thread():
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: 1 / 0)
