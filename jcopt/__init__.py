"""Constrained global optimisation in JAX, for hundreds of seeds in one call."""

from pathlib import Path as _Path

import lazy_loader as _lazy_loader

from jcopt.version import __version__ as __version__

# In a checkout the suites sit beside this package, not inside it.
if (_Path(__file__).parents[1] / "pyproject.toml").is_file():
    __path__.append(str(_Path(__file__).parents[1]))

# Each name in `__init__.pyi` is imported on first use, so that a script does not wait for what it leaves alone.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

for _module in ("operators", "problems", "ranking", "report", "scipy"):
    __all__.remove(_module)  # or a star import would put `jcopt.scipy` in the place of SciPy
