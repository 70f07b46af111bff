"""A checkpoint resumes the same call, and no other."""

import shutil
import types
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jcopt
from jcopt import Problem, minimize

pytestmark = pytest.mark.optimised
DATA = Path(__file__).parents[1] / "data"


def square(x, *_):
    return np.sum(x**2)


def constrained(constraint):
    return Problem.from_scipy(square, [(-5, 5)] * 2, constraint)


def box(objective, **options):
    return Problem(objective, -5, [5, 5], black_box=True, **options)


def settings_module(at):
    module = types.ModuleType("settings")
    module.AT = at
    return module


class Plant:
    def __init__(self, gain):
        self.gain, self.calls = gain, 0

    def __call__(self, x):
        self.calls += 1
        return self.gain * square(x - 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda v: constrained(LinearConstraint([[1, v]], 1, np.inf)),
        lambda v: constrained(NonlinearConstraint(np.prod, -100 * v, np.inf)),
        lambda v: constrained({"type": "ineq" if v == 1 else "eq", "fun": np.sum}),
        lambda v: constrained({"type": "ineq", "fun": lambda x, a: x[0] + a, "args": (v,)}),
        lambda v: box(lambda x: square(x) if x[0] != 4.5 else v),  # no stored point would show it
        lambda v: box((lambda x: np.abs(x).sum()) if v == 1 else lambda x: np.abs(x).max()),
        lambda v: box(lambda x, name: square(x) * len(name), args=("a" * v,)),
        lambda v: box(lambda x, options: square(x) ** options["power"], args=({"power": v},)),
        lambda v: box(lambda x, options: square(x) + (x[0] == options["at"]), args=({"at": v},)),
        lambda v: box(lambda x, options: square(x) + (x[0] in options), args=([v, 7],)),
        lambda v: box(lambda x, options: square(x), args=(types.SimpleNamespace(fine=v == 1),)),
        lambda v: box(lambda x, module: square(x) + (x[0] == module.AT), args=(settings_module(v),)),
        lambda v: box(Plant(float(v))),
        lambda v: box(Plant(v).__call__),
    ],
)
def test_a_black_box_resumes_as_itself_and_refuses_another(make, tmp_path):
    options = {"algorithm": "de", "budget": 200, "checkpoint": tmp_path / "run"}
    first = minimize(make(1), **options)
    np.testing.assert_array_equal(minimize(make(1), **options).x, first.x)
    saved = options["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=r"checkpoint.*different problem formula"):
        minimize(make(2), **options)
    assert options["checkpoint"].read_bytes() == saved


def test_a_change_outside_python_shows_at_a_stored_point_and_a_count_of_calls_is_no_change(tmp_path):
    (file := tmp_path / "centre").write_text("1")
    calls = 0

    def simulate(x):
        nonlocal calls
        calls += 1
        return square(x - float(file.read_text()))

    for expected in (200, 202):
        minimize(box(simulate), "de", budget=200, checkpoint=tmp_path / "run")
        assert calls == expected
    file.write_text("2")
    with pytest.raises(ValueError, match="a stored point now has other values"):
        minimize(box(simulate), "de", budget=200, checkpoint=tmp_path / "run")


def test_it_says_so_where_noise_keeps_it_from_telling(tmp_path):
    rng = np.random.default_rng(0)
    problem = box(lambda x: square(x) + rng.normal())
    first = minimize(problem, "de", budget=200, checkpoint=tmp_path / "run")
    with pytest.warns(RuntimeWarning, match="cannot tell"):
        assert minimize(problem, "de", budget=200, checkpoint=tmp_path / "run").fun == first.fun


def test_an_optimiser_is_known_by_its_settings(tmp_path):
    def run(rate):
        refiner = jcopt.ProjectedGradient(optax.chain(optax.clip(1), optax.adam(optax.linear_schedule(rate, 0, 9))))
        return minimize(Problem(square, -5, [5, 5]), refiner, seeds=1, budget=50, checkpoint=tmp_path / "run")

    assert run(0.1).fun == run(0.1).fun
    with pytest.raises(ValueError, match="different algorithm"):
        run(0.2)


def sample_problem(centre=(0.25, -0.5), power=2, upper=1):
    centre = np.array(centre)
    objective = lambda x, w, on: w * ((x - centre) ** power).sum() * on  # noqa: E731
    return Problem(objective, [-1, -1], upper, ineq=lambda x, w, on: x[0] + x[1] + 0.5, args=(2.0, True))


def test_a_traced_checkpoint_of_format_1_resumes_and_still_refuses_another_problem(tmp_path, unoptimised):
    path = shutil.copy(DATA / "checkpoint-1-traced.npz", tmp_path)
    options = {"seeds": 2, "budget": 300, "history": 3, "checkpoint": path}
    for other in [sample_problem((0.25, -0.4)), sample_problem(power=4), sample_problem(upper=2)]:
        with pytest.raises(ValueError, match="different problem"):
            minimize(other, **options)
    with np.load(path) as saved:
        stored = saved["ledger.history.x"]
    for _ in ("in format 1", "and as it was saved again"):
        np.testing.assert_array_equal(minimize(sample_problem(), **options).history.x, stored)


def test_a_black_boxs_checkpoint_of_format_1_refuses_another_function(tmp_path):
    path = shutil.copy(DATA / "checkpoint-1.npz", tmp_path)
    with pytest.raises(ValueError, match="different problem formula"):
        minimize(
            Problem(lambda x: square(x - 0.5), [-1, -1], 1, black_box=True), "de", seeds=2, budget=1000, checkpoint=path
        )


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_checkpoint_resumes_without_paying_again(version, tmp_path, monkeypatch):
    """The sample was stopped after 150 evaluations. Its function was another object, as after an upgrade."""
    monkeypatch.setitem(jcopt.run.call.VERSIONS, "jcopt", "a later one")
    path, plant = shutil.copy(DATA / f"checkpoint-{version}.npz", tmp_path), Plant(1.0)
    with pytest.warns(RuntimeWarning, match="cannot tell"):
        result = minimize(box(plant), "de", budget=400, checkpoint=path)
    assert result.evaluations == 400 and plant.calls == 250 + 5


def test_a_first_format_checkpoint_keeps_the_default_budget_that_it_began_with(tmp_path, unoptimised):
    chain = Problem(lambda x: x @ x, -2, [2] * 210, eq=lambda x: x[1:] - x[:-1] ** 2)
    path = shutil.copy(DATA / "checkpoint-1-large.npz", tmp_path)
    with np.load(path) as stored:
        x = stored["ledger.best.x"]
    for _ in range(2):  # the second reads it in today's format
        result = minimize(chain, seeds=1, target=1e9, checkpoint=path)
        assert result.metadata["budget"] == 50_000 * 210 and (result.x == x).all()


def limits(x):
    return {"stress": x[0] - 1, "mass": x[1] - 2}


def test_a_checkpoint_of_format_2_keeps_the_sorted_order_of_a_dict(tmp_path):
    """The sample was stopped after 100 evaluations."""
    path, problem = shutil.copy(DATA / "checkpoint-2-dict.npz", tmp_path), box(square, ineq=limits)
    for _ in ("in format 2", "and as it was saved again"):
        with warnings.catch_warnings(action="ignore"):
            best = minimize(problem, "de", budget=200, checkpoint=path).best
        assert best.evaluations == 200 and best.ineq.tolist() == [best.x[1] - 2, best.x[0] - 1]


def test_an_algorithm_is_known_by_its_settings_and_not_by_its_name(tmp_path, request):
    path = shutil.copy(DATA / "checkpoint-2-dict.npz", tmp_path)
    request.addfinalizer(lambda: setattr(jcopt.DE, "__qualname__", "DE"))
    jcopt.DE.__qualname__ = "Renamed"
    with pytest.raises(ValueError, match="different algorithm"):
        minimize(box(square, ineq=limits), jcopt.DE(scale=0.5), budget=200, checkpoint=path)
    assert "Renamed" in repr(jcopt.DE())
    assert minimize(box(square, ineq=limits), "de", budget=200, checkpoint=path).evaluations == 200


def test_a_checkpoint_of_the_default_solver_in_format_2_resumes(tmp_path, unoptimised):
    """The sample has finished runs, and others that were under way."""
    path = shutil.copy(DATA / "checkpoint-2-hybrid.npz", tmp_path)
    with np.load(path) as saved:
        done, x = saved["done"], saved["ledger.best.x"]
    with warnings.catch_warnings(action="error" if jax.__version__ == "0.10.2" else "ignore"):
        result = minimize(sample_problem(), seeds=4, budget=3000, checkpoint=path)
    assert done.any() and not done.all() and (result.x[done] == x[done]).all()
    np.testing.assert_allclose(result.x, [[0.125, -0.625]] * 4, atol=1e-6)
