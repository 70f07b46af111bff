"""Looking problems up, and what holds for all of them."""

import re

import jax
import numpy as np
import pytest

from jcopt import problems


def test_suites_and_names():
    sizes = {suite: len(problems.names(suite)) for suite in problems.suites()}
    assert sizes == {"cec2006": 25, "engineering": 4, "cec2010": 18, "meabc": 24, "cec2020": 57}
    assert problems.names() == [name for suite in problems.suites() for name in problems.names(suite)]
    assert problems.names("CEC2010")[0] == "cec2010/C01"


def test_every_short_name_finds_its_own_problem():
    assert len({id(problems.get(name)) for name in problems.names()}) == len(problems.names())
    for name in problems.names():
        assert problems.get(name.partition("/")[2]) is problems.get(name)


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("G7", "cec2006/g07"),
        ("CEC2006/G7", "cec2006/g07"),
        ("g10", "cec2006/g10"),
        ("c1", "cec2010/C01"),
        ("rc5", "cec2020/RC05"),
        ("F01", "meabc/f1"),
        ("MeABC/e4", "meabc/E4"),
        ("Welded-Beam", "engineering/welded_beam"),
    ],
)
def test_spellings(spelling, name):
    assert problems.get(spelling) is problems.get(name)


def test_dim():
    assert problems.get("C01") is problems.get("C01", 10) is problems.get("c1", dim=np.int64(10))
    assert len(problems.get("C01", dim=30).lower) == 30
    assert problems.get("g07", dim=10) is problems.get("g07")


@pytest.mark.parametrize(
    ("name", "dim", "message"),
    [
        ("weldd_beam", None, "did you mean 'engineering/welded_beam'"),
        ("cec2010/g07", None, "did you mean 'cec2006/g07'"),
        ("cec2006/g26", None, "did you mean 'cec2006/g"),
        ("C19", None, "did you mean 'cec2017/C19'"),
        ("cec2017/C01", 20, "dim=10 or 30 or 50 or 100 only"),
        ("zzz", None, "the suites are cec2006, engineering, cec2010, meabc"),
        ("cec2006", None, "is a suite"),
        ("C01", 20, "cec2010/C01 is defined for dim=10 or 30 only, got dim=20"),
        ("C01", 0, "got dim=0"),
        ("g07", 30, "cec2006/g07 is defined for dim=10 only"),
        ("C01", "30", "dim must be an integer"),
    ],
)
def test_errors_say_what_to_do(name, dim, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        problems.get(name, dim)


def test_other_bad_names():
    with pytest.raises(ValueError, match="unknown suite 'cec1999'"):
        problems.names("cec1999")
    with pytest.raises(ValueError, match="unknown problem 'g99'"):
        problems.tolerance("g99")
    with pytest.raises(TypeError, match="string"):
        problems.get(7)


@pytest.mark.parametrize(("suite", "expected"), [("cec2006", 1e-4), ("engineering", None), ("cec2010", None)])
def test_tolerances(suite, expected):
    assert {problems.tolerance(name) for name in problems.names(suite)} == {expected}


@pytest.mark.parametrize(
    "name", [name for suite in ("cec2006", "engineering", "cec2010", "meabc") for name in problems.names(suite)]
)
def test_follows_the_cec_rule_and_traces_in_float32_to_operations_that_fuse(name):
    problem = problems.get(name)
    assert (problem.eq_tol, problem.ineq_tol) == (1e-4, 0)
    with jax.enable_x64(False):
        options = {"key": jax.random.key(0)} if name == "meabc/f4" else {}
        jaxpr = jax.make_jaxpr(lambda x: problem.evaluate(x, **options))(problem.upper.astype(np.float32))
    assert [output.dtype for output in jaxpr.out_avals] == [np.float32] * 3
    assert not re.findall(r"\b(?:sort|scatter|gather|cumsum|dot_general|pure_callback)\b", str(jaxpr))


@pytest.mark.parametrize("name", ["g14", "g19", "g20", "C06", "f13"])
def test_float32_use_leaves_the_constants_intact_for_float64(name):
    problem = problems.get(name)
    x = (0.3 * problem.lower + 0.7 * problem.upper).astype(np.float32)
    with jax.enable_x64(False):
        narrow = np.hstack(problem.evaluate(x))
    wide = np.hstack(problem.evaluate(x.astype(np.float64)))
    assert (narrow.dtype, wide.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(narrow, wide, rtol=1e-3, atol=1e-3)
