"""pymoo's problems give the values that pymoo gives."""

import numpy as np
import pytest
from pymoo.core import variable
from pymoo.core.problem import ElementwiseProblem
from pymoo.problems import get_problem

import jcopt
from jcopt import Problem


@pytest.mark.parametrize("name", ["sphere", "g3", "g5", "bnh", "truss2d", "carside", "zdt1"])
def test_values_and_bounds_are_those_of_pymoo(name):
    theirs = get_problem(name)
    ours, x = Problem.from_pymoo(theirs), np.random.default_rng(0).uniform(theirs.xl, theirs.xu)
    np.testing.assert_array_equal([ours.lower, ours.upper], [theirs.xl, theirs.xu])
    for found, expected in zip(ours.evaluate(x), theirs.evaluate(x, return_values_of=["F", "G", "H"]), strict=True):
        np.testing.assert_array_equal(np.ravel(found), expected)


class Mixed(ElementwiseProblem):
    def __init__(self):
        kinds = {"on": variable.Binary(), "metal": variable.Choice(options=["tin", "gold"])}
        super().__init__(vars=kinds | {"bolts": variable.Integer(bounds=(1, 3))}, n_obj=2, n_ieq_constr=1)

    def _evaluate(self, x, out, *args, **kwargs):
        price = {"tin": 1, "gold": 10}[x["metal"]]
        out["F"], out["G"] = [price * x["bolts"], -x["bolts"] - x["on"]], x["bolts"] - 2


def test_mixed_variables_keep_their_names_and_kinds():
    front = jcopt.pareto(Problem.from_pymoo(Mixed()))
    found = {name: list(values) for name, values in front.variables.items()}
    assert found == {"on": [True, True], "metal": ["tin", "tin"], "bolts": [1, 2]}


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="must be a pymoo Problem"):
        Problem.from_pymoo("zdt1")
    with pytest.raises(ValueError, match="no bounds"):
        Problem.from_pymoo(type("Unbounded", (ElementwiseProblem,), {"_evaluate": None})(n_var=2))
