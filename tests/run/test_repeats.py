"""What makes many short runs, and repeated calls, quick must change no result."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Problem, minimize
from jcopt.engine import programs
from jcopt.run.batch import chunk_size


def assert_same(a, b):
    assert a.metadata == b.metadata
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(left, right)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def new_problem(centre=0.25):
    return Problem(bowl, [-1, -1], 1, args=(centre,))


@pytest.fixture
def segments(monkeypatch):
    """The number of runs in each segment."""
    sizes, advance = [], programs.Programs.advance

    def counted(self, shared, segment, used, **options):
        sizes.append(np.count_nonzero(segment.pause))
        return advance(self, shared, segment, used, **options)

    monkeypatch.setattr(programs.Programs, "advance", counted)
    return sizes


@pytest.mark.parametrize("capacity", [10**9, 100_000, 1000])
def test_runs_from_the_backlog_are_those_that_run_alone(capacity, segments, monkeypatch):
    """With ample capacity every run ends at once. With less, some pause, and then all do and block their lanes."""
    options = {"budget": 2000, "target": 1e-3, "cores": 1}
    starts = np.random.default_rng(0).uniform(-1, 1, (2100, 2))
    alone = [minimize(new_problem(), "de", seeds=[seed], x0=starts[seed], **options) for seed in range(0, 2100, 91)]
    monkeypatch.setattr(chunk_size.ChunkSize, "claim", lambda self, waiting, holding, others: waiting)
    monkeypatch.setattr(chunk_size.ChunkSize, "observe", lambda self, *seen: None)
    monkeypatch.setattr("jcopt.run.batch.driver.LIGHT_CAPACITY", capacity)
    segments.clear()
    together = minimize(new_problem(), "de", seeds=2100, x0=starts, **options)
    assert segments[0] == 2048 and (len(segments) == 2) == (capacity == 10**9)
    assert (together.status == jcopt.Status.TARGET).all()
    assert_same(together[::91], jax.tree.map(lambda *rows: np.concatenate(rows), *alone))


def test_a_repeated_call_heeds_every_change():
    problem, base = new_problem(), {"algorithm": "de", "seeds": 3, "budget": 200}
    changes = [
        {"seeds": [7]},
        {"budget": 300},
        {"target": 0.01},
        {"target": 0.01, "stop_at_target": False},
        {"history": 3},
        {"x0": [0.25, 0.25]},
        {"dtype": "float32"},
        {"algorithm": jcopt.DE(scale=0.3)},
    ]
    for change in changes:
        for options in (base, base, base | change, base | change):
            assert_same(minimize(problem, **options), minimize(new_problem(), **options))
    minimize(problem, **base)
    problem.upper = np.zeros(2)
    assert (minimize(problem, **base).x <= 0).all()
    with pytest.raises(ValueError, match="history must be a whole number"):
        for history in (1, True):
            minimize(problem, **base, history=history)


def test_data_that_is_changed_in_place_is_read_again():
    problem = new_problem(centre := np.zeros(2))
    for centre[:] in (0.5, 0.5, -0.5):
        np.testing.assert_allclose(minimize(problem, "de", seeds=1, budget=3000).x[0], centre, atol=1e-3)


def test_results_share_nothing_and_a_problem_is_not_kept_alive():
    problem = new_problem()
    first, second = (minimize(problem, "de", seeds=2, budget=200) for _ in range(2))
    assert all(leaf.flags.c_contiguous and leaf.flags.writeable for leaf in jax.tree.leaves(first))
    first.metadata["ranges"].clear()
    first.metadata["versions"].clear()
    assert_same(second, minimize(problem, "de", seeds=2, budget=200))
    assert second.metadata["ranges"] == [2, 2] and second.metadata["versions"]
    remains = weakref.ref(problem)
    del problem
    gc.collect()
    assert remains() is None
