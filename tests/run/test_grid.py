"""A grid of settings: each row is the separate call."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import DE, Problem, Result, minimize, operators, ranking

SCALES, CROSSOVERS = [0.4, 0.65, 0.9], [0.9, 0.2, 0.55]
GRID = DE(population=10, scale=SCALES, crossover=np.array(CROSSOVERS))
OPTIONS = {"seeds": [5, 2], "budget": 200, "history": 3}


def valley(x, floor):
    return 10 * (x[1] - x[0] ** 2) ** 2 + (floor - x[0]) ** 2


VALLEY = Problem(valley, -2, [2, 2], args=(1.0,))


def row_of_grid(row):
    return DE(population=10, scale=SCALES[row], crossover=CROSSOVERS[row])


def assert_rows_are(grid, separate):
    assert len({each.x.tobytes() for each in separate}) == len(grid.fun), "the settings must matter"
    for row, alone in zip(grid, separate, strict=True):
        jax.tree.map(np.testing.assert_array_equal, dataclasses.replace(row, settings={}), alone)


@dataclasses.dataclass(frozen=True)
class OwnDE:
    size: int = 10
    scale: float = 0.8
    stretch: np.ndarray | None = None

    def init(self, task, key, ledger):
        return task.evaluate(ledger, task.sample(key, self.size))

    def step(self, task, key, parents, ledger):
        x = operators.rand_1(key, parents.x, self.scale)
        trials, ledger = task.evaluate(ledger, x if self.stretch is None else x * self.stretch[None])
        wins = ranking.better(trials, parents)
        return jax.tree.map(lambda new, old: jax.vmap(jnp.where)(wins, new, old), trials, parents), ledger


@pytest.mark.parametrize("back_end", ["", "vmap", "emulator"])
def test_a_row_is_its_separate_call_on_every_back_end(back_end, monkeypatch):
    monkeypatch.setenv("JCOPT_BACK_END", back_end)
    grid = minimize(VALLEY, GRID, **OPTIONS)
    assert grid.fun.shape == (3, 2) and grid.metadata["back_end"] == (back_end or "xla")
    assert_rows_are(grid, [minimize(VALLEY, row_of_grid(row), **OPTIONS) for row in range(3)])


def test_the_rows_of_a_black_box_share_their_evaluations_and_name_their_settings(tmp_path):
    points = []
    box = Problem(lambda x: points.append(x.tobytes()) or valley(x, 1), -2, [2, 2], black_box=True)
    minimize(box, GRID, cores=1, **OPTIONS).save(tmp_path / "grid")
    grid = Result.load(tmp_path / "grid")
    assert len(points) == len(set(points)) <= grid.evaluations.sum() - 2 * 2 * 10  # one first population a seed
    asked_with = set(zip(grid.log["settings.scale"], grid.log["settings.crossover"], strict=True))
    assert asked_with == set(zip(SCALES, CROSSOVERS, strict=True))
    assert_rows_are(grid, [minimize(box, row_of_grid(row), cores=1, **OPTIONS) for row in range(3)])
    assert minimize(box, GRID, budget=10, known=grid).fun.max() <= grid.fun.min()


def test_a_users_algorithm_takes_a_grid_and_another_compiles_nothing(compilations):
    grid = minimize(VALLEY, OwnDE(scale=SCALES[:2]), **OPTIONS)
    longer = minimize(VALLEY, OwnDE(scale=jnp.array(SCALES[::-1])), **OPTIONS)
    before = len(compilations)
    again = minimize(VALLEY, OwnDE(scale=np.array(SCALES[1:])), **OPTIONS)
    assert len(compilations) == before
    np.testing.assert_array_equal(again.x, longer.x[1::-1])
    assert_rows_are(grid, [minimize(VALLEY, OwnDE(scale=scale), **OPTIONS) for scale in SCALES[:2]])
    assert minimize(VALLEY, OwnDE(stretch=np.array([1, 0.9])), **OPTIONS).fun.shape == (2,)  # data, and no grid


def test_options_vary_at_any_depth():
    def memetic(scale, tolerance):
        return jcopt.Memetic(
            DE(population=10, scale=scale), jcopt.ProjectedGradient(tolerance=tolerance), min_generations=1
        )

    options = {"seeds": 2, "budget": 400}
    grid = minimize(VALLEY, memetic([0.5, 0.5, 0.9], [1e-1, 1e-9, 1e-9]), **options)
    assert list(grid.settings) == ["search.scale", "refiner.tolerance"]
    assert_rows_are(
        grid, [minimize(VALLEY, memetic(*row), **options) for row in [(0.5, 0.1), (0.5, 1e-9), (0.9, 1e-9)]]
    )


def test_a_sweep_is_paired_with_the_grid():
    floors = np.array([1.0, 0.5, -1.0])
    both = minimize(VALLEY, GRID, sweep=(floors,), **OPTIONS)
    alone = [minimize(VALLEY.replace(args=(floors[row],)), row_of_grid(row), **OPTIONS) for row in range(3)]
    assert_rows_are(both, alone)
    with pytest.raises(ValueError, match="they have 2 and 3 rows"):
        minimize(VALLEY, GRID, sweep=(floors[:2],))


def test_the_arrays_of_a_meshgrid_are_flattened_and_the_result_keeps_its_settings(tmp_path):
    scale, crossover = np.meshgrid(SCALES, CROSSOVERS[:2], indexing="ij")
    result = minimize(VALLEY, DE(population=10, scale=scale, crossover=crossover), **OPTIONS)
    sparse = minimize(VALLEY, DE(population=10, scale=scale[:, :1], crossover=CROSSOVERS[:2]), **OPTIONS)
    np.testing.assert_array_equal(sparse.x, result.x)
    np.testing.assert_array_equal(result.x[3], minimize(VALLEY, row_of_grid(1), **OPTIONS).x)
    result.save(tmp_path / "grid")
    for each in (result, Result.load(tmp_path / "grid")):
        assert list(each.best.settings) == ["scale", "crossover"]
        np.testing.assert_array_equal(each.best.settings["crossover"], crossover.ravel())
        assert each[3].settings["scale"].tolist() == [0.65, 0.65]
        assert "scale = [0.4 0.4 0.65 0.65 0.9 0.9]" in str(each) and "crossover = 0.2\n" in str(each[3])
    assert "scale=..., crossover=..." in result.metadata["algorithm"]
    assert minimize(VALLEY, row_of_grid(0), **OPTIONS).settings == {}


@pytest.mark.parametrize(
    "make", [lambda scale: OwnDE(scale=scale), lambda scale: dataclasses.replace(GRID, scale=scale)]
)
def test_a_checkpoint_resumes_only_the_same_grid(make, tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "checkpoint"}
    minimize(VALLEY, make(SCALES), callback=lambda so_far: so_far.evaluations.max() > 0, **options)
    for other in ([0.4, 0.65, 0.91], 0.4):
        with pytest.raises(ValueError, match="different grid of settings"):
            minimize(VALLEY, make(other), **options)
    resumed = minimize(VALLEY, make(np.array(SCALES)), **options)
    np.testing.assert_array_equal(resumed.x, minimize(VALLEY, make(SCALES), **OPTIONS).x)


class Plain:
    init, step, size, stretch = OwnDE.init, OwnDE.step, 10, None

    def __init__(self, scale: "float | None" = 0.8):
        self.scale = scale


class Derives(Plain):
    def __init__(self, scale: float):
        self.scale, self.half = scale, scale / 2


class Branches(NamedTuple):
    share: float

    step = OwnDE.step

    def init(self, task, key, ledger):
        return task.evaluate(ledger, task.sample(key, math.ceil(10 * self.share)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DE(scale=[0.5, 2.5]), "each value of scale must be a number from 0 to 2, but one is 2.5"),
        (lambda: DE(scale=jnp.array([[0.5], [np.nan]])), "but one is nan"),
        (lambda: DE(scale=["0.5"]), "must be a number from 0 to 2, or an array of them"),
        (lambda: DE(scale=[0.5, [0.6]]), "or an array of them"),
        (lambda: jcopt.Hybrid(restarts=[1, 2], hops=[1, 2, 3]), r"restarts has shape \(2,\) and hops has shape \(3,\)"),
        (lambda: DE(population=[20, 40]), "population=.* must be one value.*call once for each"),
        (lambda: DE(strategy=["rand/1", "best/1"]), "strategy=.* must be one value"),
        (lambda: jcopt.MCEA(sampling=[1.0, 2.0]), "sampling=.* must be one value"),
        (lambda: minimize(VALLEY, jcopt.ICDE(archive=[True, False])), "archive=.* must be one value"),
        (lambda: minimize(VALLEY, OwnDE(size=np.array([10, 20]))), "OwnDE: size=.* must be one value"),
        (lambda: minimize(VALLEY, DE(scale=[])), "rows of a grid=0 is too small"),
        (lambda: minimize(VALLEY, Plain([0.5, np.nan])), "one of its values is NaN"),
        (lambda: minimize(VALLEY, Derives(np.ones(2))), "half seems to be worked out from the whole grid of scale"),
        (lambda: minimize(VALLEY, Branches([0.5, 1])), "a grid traces share, but the algorithm needs a plain value"),
        (lambda: jcopt.solve(VALLEY, GRID, jax.random.key(0)), "only jcopt.minimize takes a grid"),
        (lambda: jcopt.refine(VALLEY, [0, 0], jcopt.SQP(tolerance=[0.1, 0.2])), "only jcopt.minimize takes a grid"),
        (lambda: jcopt.AskTell(0, [1, 1], algorithm=GRID), "only jcopt.minimize takes a grid"),
        (lambda: jcopt.explain(VALLEY, minimize(VALLEY, GRID, **OPTIONS)), "each row of a grid"),
    ],
)
def test_bad_grids_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
