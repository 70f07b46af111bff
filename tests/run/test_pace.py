"""How runs are shared out, on a made-up clock."""

import numpy as np
import pytest

from jcopt.run.worker import Pace

EVALUATIONS = 100


def after_segments(sizes, run_seconds, dispatch_seconds=0.001):
    pace = Pace(watched=False, capacity=4096)
    for runs in sizes:
        pace.observe(runs * EVALUATIONS, dispatch_seconds + runs * run_seconds, np.full(runs, EVALUATIONS))
    return pace


def test_the_first_claim_is_one_run():
    pace = after_segments([], 1e-4)
    assert pace.fewest_runs == pace.most_runs == 1


@pytest.mark.parametrize("run_seconds", [2e-5, 1e-4, 5e-4])
def test_small_segments_do_not_make_the_next_ones_smaller(run_seconds):
    early, late = after_segments([1, 64], run_seconds), after_segments([1, 64, 8, 2, 1], run_seconds)
    assert late.fewest_runs == early.fewest_runs
    assert 0.002 < late.fewest_runs * run_seconds < 0.005


@pytest.mark.parametrize("run_seconds", [0.005, 0.1, 2])
def test_long_runs_are_shared_to_the_last_one(run_seconds):
    assert after_segments([1, 1], run_seconds).fewest_runs == 1
