"""Calls of `minimize` side by side."""

import functools
import threading

import numpy as np
import pytest

import jcopt
from jcopt.run import overlap
from jcopt.run.batch import crew, driver
from jcopt.run.overlap import Overlap, current_share

PATIENCE = 60


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    for module in (overlap, driver):
        monkeypatch.setattr(module, "available_cores", lambda: 4)


def test_calls_at_once_give_the_same_bits_on_a_core_each_and_compile_shared_code_once(compilations, monkeypatch):
    problem = jcopt.Problem(lambda x: (x**2).sum(), [-1, -1], [2, 2])
    call = functools.partial(jcopt.minimize, problem, seeds=8, budget=2000, cores=2)
    settings, together = [jcopt.DE(scale=0.4), jcopt.DE(scale=0.8)], threading.Barrier(2, timeout=PATIENCE)

    def in_step(algorithm):
        together.wait()
        result = call(algorithm)
        together.wait()
        return result

    with monkeypatch.context() as patch, Overlap(2) as work:
        patch.setattr(crew, "_threads", None)  # so that a call which took a second core would fail
        futures = [work.submit(functools.partial(in_step, algorithm)) for algorithm in settings]
        results = [future.result() for future in futures]
    assert len(compilations) == 1
    for algorithm, result in zip(settings, results, strict=True):
        np.testing.assert_array_equal(result.x, call(algorithm).x)
    assert (results[0].x != results[1].x).any()


def test_work_may_take_the_cores_that_no_other_needs():
    has_begun, may_end = threading.Event(), threading.Event()
    with Overlap(3) as work:
        other = work.submit(lambda: has_begun.set() or may_end.wait(PATIENCE))

        def ask():
            has_begun.wait(PATIENCE)
            return work.grant(current_share.get(), 25)

        assert work.submit(ask).result() == 2
        may_end.set()
        other.result()
        assert work.submit(ask).result() == 3


def test_what_is_measured_alone_waits_for_the_work_under_way_and_holds_back_the_rest():
    has_begun, events = threading.Event(), []

    def slow():
        has_begun.set()
        threading.Event().wait(0.05)
        events.append("earlier")

    with Overlap() as work:
        work.submit(slow)
        has_begun.wait(PATIENCE)
        with work.alone():
            later = work.submit(lambda: events.append("later"))
            threading.Event().wait(0.02)
            events.append("alone")
        later.result()
    assert events == ["earlier", "alone", "later"]
