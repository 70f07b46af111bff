"""How runs are shared out, on a made-up clock."""

import numpy as np
import pytest

from jcopt.run.batch.chunk_size import DISPATCH_SECONDS, SEGMENT_SECONDS, ChunkSize

EVALUATIONS = 100


def observe(chunks, runs, run_seconds):
    chunks.observe(runs * EVALUATIONS, DISPATCH_SECONDS + runs * run_seconds, np.full(runs, EVALUATIONS))


def simulate(chunks, runs, run_seconds):
    """`run_seconds` has the time of a run for each worker. Gives the time at which all have ended, and the claims."""
    free, due, claims = [0.0] * len(run_seconds), [0.0] * len(run_seconds), []
    while runs:
        worker = free.index(now := min(free))
        others = [max(end - now, 0) for other, end in enumerate(due) if other != worker]
        claims.append(min(runs, chunks.claim(runs, 0, others)))
        assert claims[-1] > 0
        runs, due[worker] = runs - claims[-1], now + claims[-1] * chunks.run_seconds
        free[worker] += DISPATCH_SECONDS + claims[-1] * run_seconds[worker]
        observe(chunks, claims[-1], run_seconds[worker])
    return max(free), claims


def timed_chunks(run_seconds):
    observe(chunks := ChunkSize(4096), 200, run_seconds)
    return chunks


def test_until_a_run_has_ended_each_worker_holds_one():
    assert [ChunkSize(4096).claim(100, holding, [0.0]) for holding in (0, 1)] == [1, 0]


@pytest.mark.parametrize("run_seconds", [1e-5, 6e-5, 1.5e-4])
def test_short_runs_take_one_segment_a_worker(run_seconds):
    assert simulate(timed_chunks(run_seconds), 256, [run_seconds])[1] == [256]
    assert len(simulate(timed_chunks(run_seconds), 256, [run_seconds] * 2)[1]) == 2


@pytest.mark.parametrize("workers", [2, 3, 8])
@pytest.mark.parametrize("run_seconds", [1e-3, 0.02, 2])
def test_longer_runs_end_together_though_one_worker_is_slower(run_seconds, workers):
    times = [1.2 * run_seconds] + [run_seconds] * (workers - 1)
    seconds, claims = simulate(ChunkSize(4096), 1000, times)
    assert seconds < 1.05 * 1000 / sum(1 / each for each in times)
    assert max(claims) <= max(1, SEGMENT_SECONDS / run_seconds)


def test_segments_that_are_mostly_dispatch_do_not_shrink_the_next():
    chunks = timed_chunks(1e-4)
    before = chunks.claim(2000, 0, [])
    chunks.observe(1, DISPATCH_SECONDS, np.zeros(0))
    assert chunks.claim(2000, 0, []) == before == 2000


@pytest.mark.parametrize("run_seconds", [1e-7, 1e-5, 5e-5, 1e-3])
def test_the_workers_that_are_woken_end_soonest(run_seconds):
    def seconds(workers):
        return workers * DISPATCH_SECONDS + 256 * run_seconds / workers

    chosen = max(1, timed_chunks(run_seconds).workers(256, awake=1))
    assert seconds(chosen) <= 1.1 * min(map(seconds, range(1, 257)))


def test_before_a_run_has_been_timed_workers_double_but_not_past_the_runs():
    assert [ChunkSize(4096).workers(waiting, awake=4) for waiting in (100, 1, 0)] == [8, 5, 4]
