"""Fronts against formulas, enumeration and moocore. The black boxes share one shape, and so their compiled code."""

import csv
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jcopt
from jcopt import Choice, Front, Integer, Problem, Status, pareto
from jcopt.cli import main
from jcopt.multiobjective.hypervolume import REFERENCE, contribution, thinned
from jcopt.ranking.fronts import best_spread
from jcopt.report import plot_front

SAMPLE = Path(__file__).parents[1] / "data" / "front-1.npz"
SIZE = 12


def box(simulate, **options):
    """Three variables in [0, 2], two objectives and one inequality."""
    return Problem.from_simulation(simulate, [0, 0, 0], 2, **options)


def outside_circle(x):
    return [x[0] + (x[2] - x[0]) ** 2, x[1]], [1 - x[0] ** 2 - x[1] ** 2]


@pytest.fixture(scope="module")
def circle():
    return pareto(box(outside_circle), size=SIZE, budget=1500)


def test_a_concave_front_is_exact_from_end_to_end(circle):
    assert len(circle) == SIZE and circle.feasible and circle.status == Status.BUDGET
    np.testing.assert_allclose(np.linalg.norm(circle.fun, axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(circle.fun[[0, -1]], [[0, 1], [1, 0]], atol=1e-5)
    gaps = np.linalg.norm(np.diff(circle.fun, axis=0), axis=1)
    assert gaps.max() < 2 * gaps.mean()
    assert circle.evaluations == len(circle.log["seed"]) == 1500
    for x, fun, ineq in zip(circle.x, circle.fun, circle.ineq, strict=True):
        assert outside_circle(x) == (fun.tolist(), ineq.tolist())


def test_sizes_and_senses_of_objectives_do_not_matter():
    def simulate(x):
        near, far = ((x - 0.5) ** 2).sum(), ((x - 1.5) ** 2).sum()
        return [1e9 * near, -1e-9 * far], [-1]

    front = pareto(box(simulate, maximize=[False, True]), size=SIZE, budget=1500)
    shares = front.fun / [3e9, -3e-9]
    np.testing.assert_allclose(np.sqrt(shares).sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(shares[[0, -1]], [[0, 1], [1, 0]], atol=1e-5)
    assert front.hypervolume([3e9, -3e-9]) == pytest.approx(9 * moocore.hypervolume(shares, ref=[1, 1]))


def test_a_broken_front_has_both_pieces_despite_failures():
    def simulate(x):
        if x[2] > 1.5:
            raise RuntimeError("no mesh")
        return [x[0], 2 - x[0] + x[1] + x[2]], [0.25 - (x[0] - 1) ** 2]

    front = pareto(box(simulate), size=SIZE, budget=1500, errors="fail")
    np.testing.assert_allclose(front.fun.sum(axis=1), 2, atol=1e-6)
    assert all(np.abs(front.x[:, 0] - corner).min() < 1e-5 for corner in (0, 0.5, 1.5, 2))
    assert front.failures > 0 and "no mesh" in front.first_failure


@pytest.mark.filterwarnings("ignore:.*have failed")
def test_it_searches_on_when_the_whole_first_sample_fails():
    front = pareto(box(lambda x: (x[:2] if x.min() > 1.7 else [np.nan] * 2, [-1])), size=SIZE, budget=1500)
    assert front.log["failed"][:40].all() and front.feasible and front.fun.max() < 1.75


def test_objectives_that_agree_have_a_front_of_one_point():
    front = pareto(box(lambda x: ([((x - 1) ** 2).sum(), 5 + ((x - 1) ** 2).sum()], [-1])), size=SIZE, budget=800)
    np.testing.assert_allclose(front.x, [[1, 1, 1]], atol=1e-5)


def test_with_no_feasible_point_it_gives_the_least_violating():
    front = pareto(box(lambda x: (x[:2], [0.5 + np.abs(x - 2).sum()])), size=SIZE, budget=600)
    assert not front.feasible and front.status == Status.INFEASIBLE and "no feasible point" in repr(front)
    np.testing.assert_allclose(front.x, [[2, 2, 2]], atol=1e-6)
    assert front.violation == pytest.approx(0.5, abs=1e-5) and front.hypervolume([9, 9]) == 0
    assert plot_front(front, ax=Figure().subplots()).lines[0].get_xydata().size == 0


def test_with_no_finite_value_it_has_no_row():
    with pytest.warns(RuntimeWarning, match="have failed"):
        front = pareto(box(lambda x: ([np.nan, 1], [0])), size=SIZE, budget=50)
    assert front.fun.shape == (0, 2) and not front.feasible and front.status == Status.NO_FINITE_VALUE


def test_known_points_cost_nothing(circle, tmp_path):
    circle.save(tmp_path / "front.npz")
    for known in (tmp_path / "front.npz", circle, pd.DataFrame(circle.table)):
        again = pareto(box(outside_circle), size=SIZE, budget=5, known=known)
        assert again.evaluations <= 5 and again.hypervolume([1, 1]) > 0.97 * circle.hypervolume([1, 1])


class Crashing:
    def __init__(self, after):
        self.after, self.calls = after, 0

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.after:
            raise RuntimeError("power cut")
        return outside_circle(x)


def test_a_crash_keeps_the_front_so_far_and_the_checkpoint_resumes(circle, tmp_path):
    simulate = Crashing(after=700)
    options = {"size": SIZE, "budget": 1500, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(RuntimeError, match="power cut") as caught:
        pareto(box(simulate), **options)
    assert isinstance(caught.value.result, Front) and caught.value.result.feasible
    np.testing.assert_array_equal(pareto(box(simulate), **options).x, circle.x)
    assert simulate.calls < 1550


def test_an_error_at_the_first_point_is_raised_as_itself():
    with pytest.raises(RuntimeError, match="power cut") as caught:
        pareto(box(Crashing(after=1), maximize=[True, False, True]), size=SIZE)
    assert caught.value.result.fun.shape == (0, 3)


def test_a_callback_sees_fronts_and_stops_the_search():
    front = pareto(box(outside_circle), size=SIZE, budget=10**6, callback=lambda so_far: len(so_far) > 3)
    assert front.status == Status.STOPPED and len(front) > 3


def test_a_mixed_jax_problem_with_three_objectives_and_several_seeds():
    problem = Problem(
        lambda v: v["p"] * v["factor"] + (v["count"] - 3) ** 2,
        variables={"p": jcopt.Real([0, 0, 0], 1), "factor": Choice([3.0, 1.0, 2.0]), "count": Integer(0, 9)},
        eq={"sphere": lambda v: (v["p"] ** 2).sum() - 1},
    )
    fronts = pareto(problem, size=SIZE, budget=8000, seeds=[4, 7])
    for front in fronts:
        assert len(front) == SIZE and moocore.is_nondominated(front.fun).all()
        assert set(front.variables["count"]) == {3} and set(front.variables["factor"]) == {1}
        assert np.abs(front.constraints["sphere"]).max() <= 1e-6 and front.fun.min(axis=0).max() < 1e-5
    assert [front.seed for front in fronts] == [4, 7] and not np.array_equal(fronts[0].x, fronts[1].x)
    np.testing.assert_array_equal(pareto(problem, size=SIZE, budget=8000, seeds=[7, 1])[0].x, fronts[1].x)
    assert plot_front(fronts[0], ax=Figure().add_subplot(projection="3d")).get_zlabel() == "f[2]"


@pytest.mark.parametrize("seed", range(3))
def test_a_small_discrete_front_is_that_of_enumeration(seed):
    tables = np.random.default_rng(seed).normal(size=(3, 5, 5))

    def simulate(x):
        totals = sum(tables[i, int(value) + 2] for i, value in enumerate(x))
        return totals[:4], totals[4:]

    every = [simulate(x) for x in itertools.product(range(-2, 3), repeat=3)]
    feasible = np.array([f for f, g in every if g[0] <= 0])
    front = pareto(Problem.from_simulation(simulate, [-2] * 3, 2, steps=1), budget=125)
    assert sorted(front.fun.tolist()) == sorted(feasible[moocore.is_nondominated(feasible)].tolist())
    assert front.evaluations == 125 and front.message == "every point was evaluated"
    assert len(plot_front({"a": front}, ax=Figure().subplots()).get_xticks()) == 4


def test_rays_rank_contributions_as_the_exact_hypervolume_does():
    points = np.abs(np.random.default_rng(0).normal(size=(30, 3)))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    found = jax.jit(jax.vmap(contribution, (None, 0, 0)))(points.T, ~jnp.eye(30, dtype=bool), points)
    exact = moocore.hv_contributions(points, ref=[REFERENCE] * 3)
    assert np.corrcoef(np.log(found), np.log(exact))[0, 1] > 0.95


def test_thinning_leaves_no_wide_gap_where_a_front_is_flat():
    angles = np.sort(np.r_[0, 1, np.random.default_rng(0).random(2000)]) * np.pi / 2
    points = np.column_stack([np.sin(angles), np.cos(angles)])
    kept = jax.jit(thinned)(points, np.ones(len(points), bool), np.ones(len(points)), 100)
    gaps = np.diff(angles[np.asarray(kept)])
    assert len(gaps) == 99 and gaps.max() < 2 * gaps.mean()


def test_a_traced_problem_is_refined_with_its_own_derivatives():
    def bowls(x):
        values = jnp.stack([((x - 0.3) ** 2).sum(), ((x - 0.8) ** 2).sum()])
        return values + jax.lax.stop_gradient(values.round(7) - values)  # too coarse for differences

    front = pareto(Problem(bowls, [0] * 12, 1), size=SIZE, budget=8000)
    np.testing.assert_allclose(front.x[[0, -1]], [[0.3] * 12, [0.8] * 12], atol=1e-3)


def test_a_value_that_is_hard_to_find_spreads_over_the_whole_front():
    def wells(x):
        """Each of the 11 has a narrow well, and far from it a plateau that is nearly as low."""
        far = 1 - jnp.exp(-10 * (x[1:] - np.linspace(0.1, 0.9, 11)) ** 2)
        radius = 1 + (far**2 / 100 + 1.5 - 1.5 * jnp.cos(2 * np.pi * far)).sum()
        return radius * jnp.stack([jnp.cos(x[0] * np.pi / 2), jnp.sin(x[0] * np.pi / 2)])

    fronts = pareto(Problem(wells, [0] * 12, 1), budget=10_000, seeds=9)
    assert np.median([np.linalg.norm(front.fun, axis=1).mean() for front in fronts]) < 1.004


def test_the_best_spread_has_the_ends_and_nothing_dominated_or_infeasible():
    objectives = np.array([[0, 9], [1, 8.5], [5, 5], [6, 6], [9, 0], [-1, -1]])
    assert sorted(best_spread(objectives, np.array([0, 0, 0, 0, 0, 1]), 3)) == [0, 2, 4]


def test_a_front_survives_its_file(circle, tmp_path):
    circle.save(tmp_path / "front")
    loaded = Front.load(tmp_path / "front")
    assert repr(loaded) == repr(circle)
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.table), pd.DataFrame(circle.table))
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.log), pd.DataFrame(circle.log))
    with pytest.raises(ValueError, match="is a jcopt front, not a jcopt result"):
        jcopt.Result.load(tmp_path / "front")


def test_a_front_of_format_1_opens():
    front = Front.load(SAMPLE)
    assert front.variables["plies"].tolist() == [1, 2, 3] and front.fun.tolist() == [[1, 1], [2, 4], [3, 9]]
    assert front.hypervolume([4, 0]) == 14 and len(front.log["plies"]) == 4


def test_the_command_writes_a_table_a_plot_and_a_file(tmp_path, capsys):
    (tmp_path / "design.py").write_text(
        "import jcopt\n"
        "problem = jcopt.Problem.from_simulation(lambda x: ([x[0], 2 - x[0] + x[1]], [x[2] - 1]), [0] * 3, 2)\n"
    )
    files = {"--csv": tmp_path / "a.csv", "--plot": tmp_path / "a.png", "--save": tmp_path / "a.npz"}
    words = ["pareto", f"{tmp_path}/design.py:problem", "--size", str(SIZE), "--budget", "300"]
    assert main(words + [str(word) for pair in files.items() for word in pair]) == 0
    assert "best f[1]" in capsys.readouterr().out
    rows = list(csv.DictReader(files["--csv"].read_text().splitlines()))
    assert [float(row["f[1]"]) for row in rows] == Front.load(files["--save"]).fun[:, 1].tolist()
    assert files["--plot"].read_bytes().startswith(b"\x89PNG")
    for wrong, message in [("a.xyz", "end the name"), ("absent/a.png", "does not exist")]:
        assert main([*words, "--plot", str(tmp_path / wrong)]) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jcopt.minimize(Problem(lambda x: x, [0, 0], 1)), "jcopt.pareto"),
        (lambda: pareto(Problem(lambda x: x[0], [0, 0], 1)), "jcopt.minimize for one"),
        (lambda: pareto(Problem(lambda x: x, [0] * 6, 1)), "2 to 5 objectives"),
        (lambda: pareto(Problem(lambda x: x, [0, 0], 1, maximize=[True] * 3)), "3 flags for 2"),
        (lambda: pareto(Problem(lambda x: x, [0, 0], np.inf)), "finite bounds"),
        (lambda: pareto(Problem.from_residuals(lambda x: x, [0, 0], 1)), "a fit has one objective"),
        (lambda: pareto(box(outside_circle, noisy=True, reliability=0.99), budget=150), "too small to show"),
        (lambda: pareto(box(outside_circle), size=1), "size=1 is too small"),
        (lambda: pareto(box(outside_circle), size=10**6), "past the limit"),
        (lambda: pareto(box(outside_circle), seed=1, seeds=2), "not both"),
        (lambda: Front.load(SAMPLE).hypervolume([1, 2, 3]), "2 finite numbers"),
        (lambda: plot_front(Front.load(SAMPLE), labels=["cost"]), "2 names"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
