"""What shortens the wait for compiled code must not change a result."""

import json
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jcopt
from jcopt import Problem, minimize, problems
from jcopt.partition import partition
from jcopt.run import cache, engine
from jcopt.run.lanes import Lanes
from jcopt.run.packing import pack, unpack

FLOAT = np.dtype(float)
MATRIX = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    ("formula", "smooth"),
    [
        (lambda x, a: jnp.sum((MATRIX @ x - a) ** 2) + jnp.prod(jnp.cos(x)) / jnp.sqrt(a), True),
        (lambda x, a: jnp.exp(jnp.stack(list(x))[::-1][1:]).mean() * jnp.where(a > 0, a, 1), True),
        (lambda x, a: a / x[0], False),
        (lambda x, a: x[0] ** -2, False),
        (lambda x, a: x[0] ** a, False),
        (lambda x, a: jnp.linalg.norm(x), False),
        (lambda x, a: jnp.where(x[0] > a, x[1], 0), False),
        (lambda x, a: jnp.asarray(MATRIX)[0, x[0].astype(int)], False),
        (lambda x, a: x[0].astype(np.float16), False),
        (lambda x, a: jax.lax.fori_loop(0, 2, lambda _, y: jnp.abs(y), x[0]), False),
    ],
)
def test_only_a_formula_that_is_smooth_everywhere_goes_unguarded(formula, smooth):
    assert Problem(formula, -1, [1] * 3, args=(2.0,))._model(FLOAT).smooth is smooth
    assert Problem(lambda x, a: x[0], -1, [1] * 3, eq=formula, args=(2.0,))._model(FLOAT).smooth is smooth


def test_steps_and_noise_are_not_smooth():
    assert not Problem(lambda x: x[0], 0, 9, steps=1)._model(FLOAT).smooth
    assert not Problem(lambda x, key: x[0] + jax.random.uniform(key), 0, 1, noisy=True)._model(FLOAT).smooth


def test_a_state_survives_packing():
    state = {"a": (MATRIX, np.int32(7), np.zeros((0, 2))), "b": np.array([True, False]), "c": np.float64(np.nan)}
    shapes = jax.eval_shape(lambda: state)
    again = jax.jit(lambda state: unpack(pack(state), shapes))(state)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), again, state)


def test_evolution_is_compiled_when_first_needed_and_gives_the_same_bits(compilations):
    problem, options = problems.get("g08"), {"seeds": 3, "budget": 20_000}
    engine._engine.cache_clear()
    minimize(problem, target=0, **options)
    assert len(compilations) == 1
    late = minimize(problem, target=-1, **options)
    assert len(compilations) == 2 and (late.evaluations == 20_000).all()
    np.testing.assert_array_equal(late.x, minimize(problem, **options).x)


@pytest.fixture
def shelves(tmp_path, monkeypatch):
    """A function that starts afresh, as a new process would, and says how often it had to trace the solver."""
    traces, advance = [], Lanes.advance
    monkeypatch.setattr(Lanes, "advance", lambda *arguments: traces.append(1) or advance(*arguments))
    monkeypatch.setattr(jax.config.__class__, "values", jax.config.values | {"jax_compilation_cache_dir": tmp_path})

    def run(problem, algorithm="de", **options):
        traces.clear()
        engine._engine.cache_clear()
        return minimize(problem, algorithm, budget=2000, **options), len(traces)

    yield run
    engine._engine.cache_clear()


def bowl(centre):
    return Problem(lambda x: (x[0] - centre) ** 2, -1, 1)


def test_the_cache_spares_tracing_only_for_the_same_program(shelves, monkeypatch):
    first, _ = shelves(bowl(0.25))
    again, traced = shelves(bowl(0.25))
    assert not traced and again.x.tobytes() == first.x.tobytes()
    assert shelves(bowl(0.25).replace(upper=0.125), jcopt.DE(scale=0.7))[0].best.x == pytest.approx(0.125)
    other, traced = shelves(bowl(0.5))
    assert traced and other.best.x == pytest.approx(0.5)
    assert shelves(bowl(0.25), jcopt.DE(population=12))[1]
    assert shelves(bowl(0.25), history=3)[1]
    assert shelves(bowl(0.25), dtype="float32")[1]
    monkeypatch.setattr(cache, "_sources", lambda: "another release")
    assert shelves(bowl(0.25))[1]


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: b"", lambda data: zlib.compress(b"junk")])
def test_a_damaged_entry_is_made_again(shelves, tmp_path, damage):
    first, _ = shelves(bowl(0.25))
    for entry in tmp_path.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    again, traced = shelves(bowl(0.25))
    assert traced and again.x.tobytes() == first.x.tobytes()
    assert not shelves(bowl(0.25))[1]


def test_code_that_the_key_cannot_describe_is_never_shelved():
    class Mine(jcopt.DE):
        pass

    built_in = [jcopt.Hybrid(), jcopt.MCEA(), jcopt.Memetic("icde", "projected-gradient")]
    foreign = [Mine(), jcopt.Memetic(Mine(), "sqp"), jcopt.Memetic("de", jcopt.ProjectedGradient(optax.adam(0.1)))]
    verdicts = [cache._is_built_in(partition(algorithm, FLOAT)[1]) for algorithm in built_in + foreign]
    assert verdicts == [True] * 3 + [False] * 3


def test_a_program_in_jaxs_own_cache_does_not_spoil_the_shelf(python, tmp_path):
    line = ["-m", "jcopt", "run", "g06", "--algorithm", "de", "--budget", "2000", "--json"]
    unshelved = "import sys, jcopt.cli, jcopt.run.cache as c; c._sources = str; jcopt.cli.main(sys.argv[3:])"
    runs = [python("-c", unshelved, *line).communicate()]
    assert [entry.name[:4] for entry in (tmp_path / "cache" / "jcopt").iterdir()] == ["jit_"]
    runs += [python(*line).communicate() for _ in range(2)]
    assert len({json.loads(out)["best"] for out, _ in runs}) == 1


@pytest.mark.parametrize("formula", ["jnp.linalg.eigvalsh(jnp.diag(x))[-1]", "jnp.sum((TABLE * x[0]) ** 2) + x[1]"])
def test_a_second_process_runs_what_is_left_to_jaxs_cache(python, tmp_path, formula):
    """LAPACK is loaded by tracing, and some versions of JAX cannot serialise a program with a large constant."""
    header = "import jcopt, jax.numpy as jnp, numpy as np\nTABLE = np.linspace(0, 1, 500)\n"
    (tmp_path / "mine.py").write_text(f"{header}problem = jcopt.Problem(lambda x: {formula}, 0, [1, 1])")
    for _ in range(3):
        out, err = python("-m", "jcopt", "run", "mine.py:problem", "--algorithm", "de", "--json").communicate()
        assert not err and json.loads(out)["best"] == pytest.approx(0, abs=1e-9)
