"""CEC 2017 on made-up constants, against the formulas in plain loops; and the reading of the organisers' files."""

import json
import os
import re
import shutil
import zipfile
from itertools import accumulate, pairwise
from math import copysign, cos, e, exp, floor, pi, prod, sin, sqrt
from pathlib import Path

import jax
import numpy as np
import pytest

from jcopt import problems

VARIABLE = "JCOPT_CEC2017_DATA"
BOUNDS = {4: 10, 5: 10, 6: 20, 7: 50, 9: 10, 19: 50, 28: 50}


def oracle(number, x, folder):
    """f, g and h."""
    D = len(x)
    z = x - np.loadtxt(folder / f"shift_data_{number}.txt")[:D]

    def turned(name):
        return np.loadtxt(folder / f"{name}_{number}_D{D}.txt") @ z

    def partial_sums(u):
        return sum(s * s for s in accumulate(u))

    def waves(u, height, rate, level):
        return sum(t * t - height * cos(rate * pi * t) + level for t in u)

    if number > 20:
        z, number = turned("M"), number - 9
    squares, sizes, total = sum(t * t for t in z), sum(map(abs, z)), sum(z)
    rastrigin, gaps = waves(z, 10, 2, 10), sum((a - b) ** 2 for a, b in pairwise(z))
    valley = sum(100 * (a * a - b) ** 2 for a, b in pairwise(z))
    rosenbrock = valley + sum((t - 1) ** 2 for t in z[:-1])
    match number:
        case 1 | 2 | 3:
            g = waves(turned("M") if number == 2 else z, 5000, 0.1, -4000)
            return partial_sums(z), [g], [-sum(t * sin(0.1 * pi * t) for t in z)] if number == 3 else []
        case 4:
            return rastrigin, [-sum(t * sin(2 * t) for t in z), sum(t * sin(t) for t in z)], []
        case 5:
            return rosenbrock, [waves(turned(name), 50, 2, -40) for name in ("M1", "M2")], []
        case 6:
            roots = [sin(2 * sqrt(abs(t))) for t in z]
            factors = [(-sin(t), sin(pi * t), -cos(t), cos(pi * t), r, -r) for t, r in zip(z, roots, strict=True)]
            return rastrigin, [], list(z @ factors)
        case 7:
            h = sum(t - 100 * cos(t / 2) + 100 for t in z)
            return sum(t * sin(t) for t in z), [], [h, -h]
        case 8:
            return max(z), [], [partial_sums(z[i] for i in range(first, D, 2)) for first in (0, 1)]
        case 9:
            h = sum((z[i] ** 2 - z[i + 2]) ** 2 for i in range(0, D - 2, 2))
            return max(z), [prod(z[i] for i in range(1, D, 2))], [h]
        case 10:
            return max(z), [], [partial_sums(z), gaps]
        case 11:
            return total, [prod(z)], [gaps]
        case 12:
            return rastrigin, [4 - sizes, squares - 4], []
        case 13:
            return rosenbrock, [rastrigin - 100, total - 2 * D, 5 - total], []
        case 14:
            f = 20 + e - 20 * exp(-0.2 * sqrt(squares / D)) - exp(sum(cos(2 * pi * t) for t in z) / D)
            return f, [squares - z[0] ** 2 + 1 - abs(z[0])], [squares - 4]
        case 15:
            f = max(map(abs, z))
            return f, [squares - 100 * D], [cos(f) + sin(f)]
        case 16:
            return sizes, [squares - 100 * D], [sin(2 * sizes) - exp(cos(sizes) + sin(sizes)) + e]
        case 17:
            f = squares / 4000 + 1 - prod(cos(t / sqrt(i)) for i, t in enumerate(z, start=1))
            return f, [1 - sum(np.sign(abs(t) - squares + t * t - 1) for t in z)], [squares - 4 * D]
        case 18:
            halves = [t if abs(t) < 0.5 else copysign(floor(2 * abs(t) + 0.5), t) / 2 for t in z]
            h = valley + prod(sin(pi * (t - 1)) ** 2 for t in z)
            return waves(halves, 10, 2, 10), [1 - sizes, squares - 100 * D], [h]
        case 19:
            g = sum(10 * exp(5) - 10 * exp(-0.2 * sqrt(a * a + b * b)) for a, b in pairwise(z))
            return sum(sqrt(abs(t)) + 2 * sin(t**3) for t in z), [g, sum(sin(2 * t) ** 2 - 0.5 for t in z)], []
        case 20:
            radii = [sqrt(a * a + b * b) for a, b in pairwise([*z, z[0]])]
            f = sum(0.5 + (sin(r) ** 2 - 0.5) / (1 + r / 1000) ** 2 for r in radii)
            return f, [cos(total) ** 2 - cos(total) / 4 - 1 / 8, exp(cos(total)) - exp(1 / 4)], []


def assert_agrees(problem, x, expected, rtol=1e-8):
    for ours, theirs in zip(problem.evaluate(np.array(x)), expected, strict=True):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=rtol)


@pytest.mark.parametrize(("number", "dim"), [*((n, 10) for n in range(1, 29)), (5, 30), (9, 50), (28, 100)])
def test_formulas(number, dim, made_up_cec2017):
    problem, bound = problems.get(f"cec2017/C{number}", dim, data=made_up_cec2017), BOUNDS.get(number, 100)
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([-bound] * dim, [bound] * dim)
    assert (problem.eq_tol, problem.ineq_tol) == (1e-4, 0)
    shift, random = np.loadtxt(made_up_cec2017 / f"shift_data_{number}.txt")[:dim], np.random.default_rng(number)
    # Near the shift, small terms are not lost among large ones. Along an axis, C17's signs differ.
    for x in (
        random.uniform(-bound, bound, dim),
        shift + random.uniform(-1, 1, dim),
        shift + 0.03 + 2 * np.eye(dim)[0],
    ):
        assert_agrees(problem, x, oracle(number, x, made_up_cec2017))


def test_c18_rounds_ties_away_from_zero(tmp_path):
    np.savetxt(tmp_path / "shift_data_18.txt", np.zeros(100))
    x = np.array([1.25, -1.25] * 5)
    assert_agrees(problems.get("cec2017/C18", data=tmp_path), x, oracle(18, x, tmp_path))


def test_values_of_the_organisers_code(organisers_cec2017):
    """JCOPT_CEC2017_REFERENCE is a file of {"problems": {"C01_D10": {"bound", "points": [{"x", "f", "g", "h"}]}}}."""
    path = os.environ.get("JCOPT_CEC2017_REFERENCE") or pytest.skip("JCOPT_CEC2017_REFERENCE is not set")
    reference = json.loads(Path(path).read_text())["problems"]
    assert len(reference) == 28 * 4
    for key, entry in reference.items():
        name, dim = key.split("_D")
        problem = problems.get(f"cec2017/{name}", int(dim), data=organisers_cec2017)
        assert set(problem.upper) == set(-problem.lower) == {entry["bound"]}
        for point in entry["points"]:
            assert_agrees(problem, point["x"], [point[part] for part in "fgh"], rtol=1e-7)


def test_float32_use_leaves_the_constants_intact_for_float64(made_up_cec2017):
    problem, x = problems.get("cec2017/C02", 30, data=made_up_cec2017), np.linspace(-3, 3, 30)
    with jax.enable_x64(False):
        assert np.hstack(problem.evaluate(x.astype(np.float32))).dtype == np.float32
    assert_agrees(problem, x, oracle(2, x, made_up_cec2017), rtol=1e-12)


@pytest.mark.parametrize("number", [6, 14, 19, 20])
def test_slopes_are_finite_where_a_root_is_zero(number, made_up_cec2017):
    problem = problems.get(f"cec2017/C{number}", data=made_up_cec2017)
    shift = np.loadtxt(made_up_cec2017 / f"shift_data_{number}.txt")[:10]
    assert all(np.isfinite(part).all() for part in jax.jit(jax.jacfwd(problem.evaluate))(shift))


def test_the_suite_is_listed_only_when_its_problems_can_be_built(made_up_cec2017, monkeypatch):
    assert "cec2017" not in problems.suites() and "cec2017/C01" not in problems.names()
    assert len(problems.names("cec2017")) == 28 and problems.tolerance("cec2017/C01") is None
    with pytest.raises(FileNotFoundError, match=f"P-N-Suganthan/CEC2017.*{VARIABLE}"):
        problems.get("cec2017/C05")
    monkeypatch.setenv(VARIABLE, str(made_up_cec2017))
    assert "cec2017" in problems.suites() and "cec2017/C01" in problems.names()
    assert problems.get("C05") is problems.get("cec2010/C05") is not problems.get("cec2017/C05")


@pytest.fixture
def folder(made_up_cec2017, tmp_path):
    """A copy of C02's files, as if unpacked under `tmp_path`."""
    folder = tmp_path / "C version" / "inputData"
    folder.mkdir(parents=True)
    for name in ("shift_data_2.txt", "M_2_D10.txt"):
        shutil.copy(made_up_cec2017 / name, folder)
    return folder


def c02(data=None):
    return problems.get("cec2017/C02", data=data)


def zipped(folder, method=zipfile.ZIP_DEFLATED):
    path = folder.parents[1] / "organisers.zip"
    with zipfile.ZipFile(path, "w", method) as archive:
        for file in folder.iterdir():
            archive.write(file, f"C version/inputData/{file.name}")
    return path


def test_the_same_numbers_give_the_same_problem_wherever_they_are(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder.parent))
    for data in (str(folder), folder.parent, folder.parents[1], zipped(folder), "~/inputData"):
        assert c02(data) is c02(folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_again_on_windows(folder, encoding):
    before, file = c02(folder), folder / "M_2_D10.txt"
    file.write_text(file.read_text().replace("  ", "\t") + "\n", encoding, newline="\r\n")
    assert c02(folder) is before


def test_changed_files_and_a_changed_variable_are_noticed(folder, made_up_cec2017, monkeypatch):
    monkeypatch.setenv(VARIABLE, str(folder))
    old, x, file = c02(), np.ones(10), folder / "shift_data_2.txt"
    times = file.stat()
    file.write_text(file.read_text().replace("e+00", "e-01"))
    os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert_agrees(c02(), x, oracle(2, x, folder))
    assert_agrees(old, x, oracle(2, x, made_up_cec2017))
    assert c02(made_up_cec2017) is old
    monkeypatch.setenv(VARIABLE, str(folder / "absent"))
    with pytest.raises(FileNotFoundError, match=f"^{VARIABLE} is .*absent"):
        c02()


@pytest.mark.parametrize("pack", [Path, zipped])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "it has 0 numbers, not 100"),
        (lambda text: text + "1.0", "it has 101 numbers, not 100"),
        (lambda text: text[:-6], "is cut short"),
        (lambda text: text.replace(".", ","), "is not a finite number"),
        (lambda text: "nan " * 100, "'nan' is not a finite number"),
        (lambda text: "<!DOCTYPE html>", "'<!DOCTYPE' is not"),
        (lambda text: "0 " * 2**20, "too large"),
    ],
)
def test_a_damaged_file_is_named_with_the_remedy(folder, pack, damage, message):
    file = folder / "M_2_D10.txt"
    file.write_text(damage(file.read_text()))
    with pytest.raises(ValueError, match=f"^M_2_D10.txt in .* is damaged: .*{re.escape(message)}.*Fetch"):
        c02(pack(folder))


@pytest.mark.parametrize("pack", [Path, zipped])
def test_a_missing_file_is_named_with_the_remedy(folder, pack):
    with pytest.raises(FileNotFoundError, match=r"^M_2_D30.txt is missing.*Fetch"):
        problems.get("cec2017/C02", 30, data=pack(folder))


def test_bad_zips(folder):
    path = zipped(folder)
    whole = path.read_bytes()
    for content in (b"", whole[: len(whole) // 2], whole[:200] + bytes(50) + whole[250:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"is damaged, or is not a zip.*Fetch"):
            c02(path)
    os.truncate(path, 2**28)
    with pytest.raises(ValueError, match="too large"):
        c02(path)
    with pytest.raises(ValueError, match="unpack it first"):
        c02(zipped(folder, zipfile.ZIP_BZIP2))
    with zipfile.ZipFile(zipped(folder), "a") as archive:
        archive.writestr("other/shift_data_2.txt", "1 " * 100)
    with pytest.raises(ValueError, match=r"copies of shift_data_2\.txt that differ"):
        c02(path)


def test_data_of_the_wrong_kind():
    with pytest.raises(TypeError, match="path of a folder or a zip"):
        c02(3)
    with pytest.raises(FileNotFoundError, match="data is ''"):
        c02("")
