import jax
import numpy as np
import pytest

from jcopt import minimize
from jcopt.cuda.kernel import translate
from jcopt.cuda.machines import nvrtc
from jcopt.cuda.machines.machine import Launcher
from jcopt.cuda.teams import Team
from jcopt.engine.back_ends.choice import machine_of
from jcopt.xla.settings import devices_of


@pytest.fixture(params=["emulator", "gpu"])
def device(request):
    return (devices_of("cpu" if request.param == "emulator" else "cuda") or pytest.skip("there is no GPU"))[0]


@pytest.fixture
def machine(device):
    return machine_of(device)


@pytest.fixture
def as_kernel(machine, device):
    """`function` of each row of the stacks, by a kernel with teams of the given width.

    NVRTC also compiles it for the architecture `by_nvrtc`, if one is given.
    """

    def run(function, *stacks, width=32, room=40_000, by_nvrtc=None):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(lambda stack: stack[0], stacks))
        leaves = jax.tree.leaves(stacks)
        kernel = translate(closed, [True] * len(leaves), lambda _: Team(width, room * min(width, 32) // 32))
        if by_nvrtc:
            nvrtc.compile_for(by_nvrtc, kernel.source)
        outputs = Launcher(machine, kernel, machine.compile(kernel))(len(leaves[0]), *jax.device_put(leaves, device))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(np.asarray, outputs))

    return run


@pytest.fixture
def there(machine, device, monkeypatch):
    """Makes a call with its runs on the machine."""

    def call(function, *arguments, **options):
        with monkeypatch.context() as patch, jax.default_device(device):
            patch.setenv("JCOPT_BACK_END", "emulator" if machine.name == "emulator" else "")
            return function(*arguments, **options)

    return call


@pytest.fixture
def in_kernel(there, machine):
    def call(*arguments, **options):
        result = there(minimize, *arguments, **options)
        assert result.metadata["back_end"] == machine.name, result.metadata["device_reason"]
        return result

    return call
