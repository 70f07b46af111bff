"""Calls that go on from earlier ones lose nothing, and see what has changed since."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Front, Integer, Problem, Real, Result, minimize, pareto

DATA = Path(__file__).parents[1] / "data"
SHIFT = 1.0


def two_bowls(x):
    return [x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + x[1] ** 2]


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


def box(function, **options):
    return Problem(function, [-5, -5], [5, 5], black_box=True, **options)


def points_in(result):
    return {point for table in result._log.as_known for point in zip(table["x[0]"], table["x[1]"], strict=True)}


class KilledError(Exception):
    pass


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_of_calls_loses_no_evaluation_and_never_gets_worse(seed, tmp_path):
    rng, fuse, paid = np.random.default_rng(seed), tmp_path / "fuse", tmp_path / "paid"
    (folder := tmp_path / "work").mkdir()

    def rugged(x):
        """It keeps its own state in files, as it would have to across a kill."""
        fuse.write_text(str(left := int(fuse.read_text()) - 1))
        if left == 0:
            raise KilledError({file: file.read_bytes() for file in folder.iterdir()})
        with paid.open("a") as file:
            print(*x, f := bowl(x) + np.sin(9 * x).sum(), file=file)
        return f

    known, logs = None, []
    for link in range(6):
        files = {"checkpoint": folder / f"{link}.checkpoint", "log": folder / f"{link}.csv"}
        call = {"budget": int(rng.integers(3, 30)), "seeds": [link], "known": known, **files}
        fuse.write_text(str(rng.integers(2, 30)))
        try:
            result = minimize(box(rugged), **call)
        except KilledError as error:
            result, fate = error.result, rng.choice(["left", "resumed", "killed"])
            if fate == "killed":  # nothing is written after a kill
                for file in list(folder.iterdir()):
                    file.unlink()
                for file, content in error.args[0].items():
                    file.write_bytes(content)
            if fate != "left":
                result = minimize(box(rugged), **call)
        values = {(a, b): f for a, b, f in np.loadtxt(paid, ndmin=2)}
        assert points_in(result) == set(values) and result.best.fun == min(values.values())
        result.save(saved := folder / f"{link}.npz")
        logs.append(files["log"])
        known = [result, saved, Result.load(saved), [result.best, saved], list(logs)][rng.integers(5)]
    assert sum(len(table["f"]) for table in result._log.as_known) == len(values)


def test_a_call_whose_first_evaluation_raises_hands_on_what_was_known(tmp_path):
    def simulate(x, is_down):
        if is_down:
            raise KilledError
        return bowl(x), {"mass": x[0] - 4}

    working, down = (Problem.from_simulation(simulate, [-5, -5], [5, 5], args=(flag,)) for flag in (False, True))
    first = minimize(working, budget=30)
    with pytest.raises(KilledError) as caught:
        minimize(down, budget=30, known=first)
    caught.value.result.save(tmp_path / "run")
    later = minimize(working, budget=1, known=tmp_path / "run", seeds=[1])
    assert points_in(later) > points_in(first) and later.best.fun <= first.best.fun


def test_a_session_hands_on_the_points_that_were_added():
    session = jcopt.AskTell([-5, -5], [5, 5], budget=5)
    session.add([1, 2], 0)
    session.tell([bowl(x) for x in session.ask()])
    assert minimize(box(bowl), budget=1, known=session.result()).best.fun == 0


def test_a_fit_whose_residuals_overflow_resumes_to_the_same_bits(monkeypatch, tmp_path):
    monkeypatch.setattr("jcopt.records.residuals.MOST_COMPONENT_BYTES", 8 * 40 * 30)
    times, calls = np.linspace(0, 4, 40), []

    def residuals(x):
        calls.append(None)
        return x[0] * np.exp(-x[1] * times) - np.cos(times)

    fit, call = Problem.from_residuals(residuals, [0, 0], [10, 10], black_box=True), {"budget": 200}
    whole = minimize(fit, **call, checkpoint=tmp_path / "whole")
    calls.clear()
    minimize(fit, **call, checkpoint=tmp_path / "fit", callback=lambda so_far: bool(so_far.evaluations[0] > 100))
    resumed = minimize(fit, **call, checkpoint=tmp_path / "fit")
    assert np.array_equal(resumed.log["x[0]"], whole.log["x[0]"]) and len(calls) <= 200 + 8  # and the spot checks


@pytest.mark.parametrize("black_box", [False, True])
def test_a_missing_datum_is_named(black_box):
    x = np.arange(8.0)
    y = np.ma.array(2 * x + 1, mask=x == 5)
    fit = Problem.from_residuals(lambda p, y: p[0] * x + p[1] - y, [-9, -9], 9, args=(y,), black_box=black_box)
    assert "args[0] has 1 NaN or masked, the first at [5]" in minimize(fit, "sqp", budget=5, seeds=1).message


def test_a_front_hands_on_what_it_inherited(tmp_path):
    problem = box(two_bowls, maximize=[False, False])
    first = pareto(problem, size=20, budget=600)
    pareto(problem, size=20, budget=5, known=first, seed=1).save(tmp_path / "second")
    third = pareto(problem, size=20, budget=5, known=tmp_path / "second", seed=2)
    assert third.hypervolume([1, 1]) >= 0.99 * first.hypervolume([1, 1]) > 0.7
    assert len(third.log["f[0]"]) == 5


def test_a_large_known_front_is_kept_whole():
    x = np.linspace(0, 1, 300)
    known = {"x[0]": x, "x[1]": 0 * x, "f[0]": x**2, "f[1]": (x - 1) ** 2}
    assert len(pareto(box(two_bowls), size=300, budget=10, known=known)) == 300


def test_an_inherited_point_is_never_moved_onto_the_grid_or_a_bound():
    variables = {"n": Integer(0, 9), "rate": Real(1, 10, log=True)}
    problem = Problem(lambda v: -v["n"] - v["rate"], variables=variables, black_box=True, maximize=True)
    first = minimize(problem, budget=2, known={"n": [2.5, 3, 4], "rate": [2, 0.5, 3], "f": [7, 8, -0.5]})
    best = minimize(problem, budget=2, known=first, seeds=[1]).best
    assert best.fun == -0.5 and best.variables["n"] == 4


def test_a_row_of_a_sweep_brings_only_its_own_values(tmp_path):
    problem = box(lambda x, c: bowl(x) + c, args=(0.0,))
    swept = minimize(problem, budget=20, sweep=(np.array([0.0, 3.0]),))
    swept.best[1].save(tmp_path / "row")
    for known in (swept[1], tmp_path / "row"):
        assert 3 <= minimize(problem.replace(args=(3.0,)), budget=1, known=known).best.fun <= swept.best.fun[1]
    with pytest.raises(ValueError, match="whole sweep"):
        minimize(problem, budget=1, known=swept)


def test_the_samples_with_inherited_points_open():
    assert minimize(box(bowl), budget=1, known=DATA / "result-4.npz").best.fun == 0
    assert len(Result.load(DATA / "result-4.npz").log["f"]) == 3
    assert (0.5, 0) in points_in(front := Front.load(DATA / "front-2.npz")) and len(front.log["f[0]"]) == 3


def test_a_checkpoint_refuses_other_known_points(tmp_path):
    call = {"budget": 3, "checkpoint": tmp_path / "run"}
    minimize(box(bowl), known={"x[0]": [1], "x[1]": [1], "f": [1]}, **call)
    for known in (None, {"x[0]": [1], "x[1]": [2], "f": [0]}):
        with pytest.raises(ValueError, match="different table of known points"):
            minimize(box(bowl), known=known, **call)


def test_a_forgiving_checkpoint_notices_a_changed_input_file_and_outlasts_an_outage(tmp_path):
    file, call = tmp_path / "centre", {"budget": 10, "checkpoint": tmp_path / "run", "errors": "fail"}
    problem = box(lambda x: bowl(x - float(file.read_text())))
    file.write_text("1")
    first = minimize(problem, **call)
    file.write_text("3")
    with pytest.raises(ValueError, match="now has other values"):
        minimize(problem, **call)
    file.unlink()
    with pytest.warns(RuntimeWarning, match="cannot tell"):
        assert minimize(problem, **call).best.fun == first.best.fun


class Settings:
    shared = 1.0

    def __init__(self):
        self.own, self.table = 1.0, {"rows": [1.0]}


def test_a_second_call_sees_whatever_has_changed(monkeypatch):
    settings, array, cell, traces = Settings(), np.ones((2, 2)).T, 1.0, []

    def function(x):
        traces.append(None)
        centre = SHIFT + settings.own + settings.shared + settings.table["rows"][0] + jnp.sum(array * 0.25) + cell
        return (x[0] - centre) ** 2

    def rebind():
        nonlocal cell
        cell = 2.0

    changes = [
        lambda: monkeypatch.setitem(globals(), "SHIFT", 2.0),
        lambda: setattr(settings, "own", 2.0),
        lambda: monkeypatch.setattr(Settings, "shared", 2.0),
        lambda: settings.table["rows"].insert(0, 2.0),
        lambda: array.fill(2),
        rebind,
    ]
    problem = Problem(function, [0], [20])
    for centre, change in enumerate([lambda: None, *changes], 6):
        change()
        assert minimize(problem, "sqp", seeds=1).best.x == pytest.approx([centre])
        count = len(traces)
        assert problem.evaluate(np.zeros(1))[0] == centre**2
        assert jcopt.minimize(problem, "sqp", seeds=1).best.x == pytest.approx([centre]) and len(traces) == count
