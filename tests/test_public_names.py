"""The package's own names, which are imported on first use."""

import ast
from pathlib import Path

import jcopt


def test_type_checkers_see_the_names_that_a_star_import_gives():
    stub = ast.parse(Path(jcopt.__file__).with_suffix(".pyi").read_text())
    assert sorted(ast.literal_eval(stub.body[-1].value)) == sorted(jcopt.__all__)


def test_importing_the_package_loads_neither_jax_nor_numpy_nor_its_own_layers(python):
    code = "import jcopt, sys; print(*sorted(m for m in sys.modules if m.startswith(('jcopt', 'jax', 'numpy'))))"
    out, err = python("-c", code).communicate()
    assert out.split() == ["jcopt", "jcopt.version"], err
