import jax
import numpy as np
import pytest

from jcopt.cuda import machine as machines
from jcopt.cuda import nvrtc
from jcopt.cuda.emulator import EMULATOR
from jcopt.cuda.gpu import Gpu
from jcopt.cuda.kernel import translate
from jcopt.cuda.teams import Team
from jcopt.xla.settings import devices_of


@pytest.fixture(params=["emulator", "gpu"])
def machine(request):
    if request.param == "emulator":
        return EMULATOR
    return Gpu(devices_of("cuda")[0].local_hardware_id) if devices_of("cuda") else pytest.skip("there is no GPU")


@pytest.fixture
def as_kernel(machine):
    """`function` of each row of the stacks, by a kernel with teams of the given width.

    NVRTC also compiles it for the architecture `by_nvrtc`, if one is given.
    """

    def run(function, *stacks, width=32, room=40_000, by_nvrtc=None):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(lambda stack: stack[0], stacks))
        leaves = jax.tree.leaves(stacks)
        kernel = translate(closed, [True] * len(leaves), lambda _: Team(width, room * min(width, 32) // 32))
        if by_nvrtc:
            nvrtc.compile_for(by_nvrtc, kernel.source)
        launch = machine.load(kernel, machine.compile(kernel))
        outputs = machines.evaluate(machine, kernel, launch, len(leaves[0]), leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(np.asarray, outputs))

    return run
