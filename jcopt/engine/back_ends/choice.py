"""Chooses the devices and the back end of a call, by a fixed rule on its runs, the cores and the function's size."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax

from jcopt.cuda.nodes import NoKernelError
from jcopt.engine.back_ends.protocol import BackEnd
from jcopt.engine.back_ends.xla import InTurn, LockStep
from jcopt.modelling.model import Function
from jcopt.modelling.tracing.formula import Formula
from jcopt.primitives.configuration import match_name
from jcopt.xla.compiling.executables import available_cores
from jcopt.xla.settings import chosen_devices, devices_of, host_device

DEVICES = "auto", "cpu", "gpu"
DEVICE_HELP = "where to run (default: auto, which takes a GPU if there are runs enough to repay it)"
FEWEST_RUNS, RUNS_A_CORE = 32, 8  # for teams: one run takes a GPU several times as long as it takes a core
LOCK_STEP_RUNS_A_CORE = 1024  # for a small function under `vmap`, where every small operation is a launch
LARGE_OPERATION = 2**16  # multiplications or elements, from which one team is too few for an operation
LOCK_STEP_WORK_A_CORE = 2**19  # of that operation, for one point of every run


class Request(NamedTuple):
    """The devices that a call may use. Unless they were `named`, it may as well use the CPU."""

    devices: tuple[jax.Device, ...]
    named: bool
    cores: int | None
    forced: str | None  # the back end that JCOPT_BACK_END names


@dataclasses.dataclass(frozen=True)
class Choice:
    workers: tuple[BackEnd, ...]  # one for each thread
    reason: str = ""  # for passing over a GPU, or a GPU's kernel

    @functools.cached_property
    def metadata(self) -> dict[str, str]:
        first, devices = self.workers[0], {worker.device for worker in self.workers}
        count = f"{len(devices)} x " if len(devices) > 1 else ""
        device = "cpu" if _is_cpu(first.device) else f"{first.device.platform} ({count}{first.device.device_kind})"
        return {"device": device, "back_end": first.name} | ({"device_reason": self.reason} if self.reason else {})


Devices: TypeAlias = "str | jax.Device | Sequence[jax.Device]"


def read_request(device: Devices = "auto", cores: int | None = None) -> Request:
    if isinstance(device, str) and (device := match_name("device", device, DEVICES)) == "auto":
        return Request(tuple(chosen_devices()), jax.default_device.value is not None, cores, forced_back_end())
    return Request(_read_devices(device), True, cores, forced_back_end())


def forced_back_end() -> str | None:
    name = os.environ.get("JCOPT_BACK_END", "").strip()
    return match_name("JCOPT_BACK_END", name, ("emulator", "vmap")) if name else None


def choose(request: Request, function: Formula, runs: int, refusal: str = "") -> Choice:
    """For so many `runs` that share their data. `refusal` says why a kernel was tried in vain, if one was."""
    devices, each = request.devices, -(-runs // len(request.devices))
    if _is_cpu(devices[0]) and not request.forced:
        return _in_turn(devices, request.cores)
    refusal = refusal or why_no_kernel(function)
    if _may_leave(request) and (reason := _why_the_cpu(function, runs, request.cores or available_cores(), refusal)):
        return on_the_cpu(request, reason)
    if not refusal and request.forced != "vmap":
        try:
            return Choice(_teams(request, each))
        except NoKernelError as error:
            return choose(request, function, runs, str(error))
    if function.vectorises:
        return Choice(tuple(LockStep.for_runs(device, each) for device in devices), refusal)
    return _in_turn(devices, request.cores, refusal)


def on_the_cpu(request: Request, reason: str) -> Choice:
    """The `reason` is given only if there was a GPU to pass over."""
    if _is_cpu(request.devices[0]):
        return _in_turn(request.devices, request.cores)
    return _in_turn((host_device(),), request.cores, reason)


def for_a_black_box() -> Choice:
    return Choice((InTurn(host_device()),), "" if _is_cpu(chosen_devices()[0]) else "a black box runs on the host")


def keeps_to_the_cpu(request: Request, function: Function) -> bool:
    """Whether XLA runs a single run there."""
    on_cpu = _is_cpu(request.devices[0])
    if not isinstance(function, Formula):
        return on_cpu or _may_leave(request)
    if on_cpu:
        return not request.forced
    return _may_leave(request) and bool(_why_the_cpu(function, runs=1, cores=1, refusal=""))


def kernel_in_jit(request: Request, function: Function) -> str | None:
    """The name of the machine that may take runs inside a user's `jit`, which decides on the device."""
    if not isinstance(function, Formula) or why_no_kernel(function) or request.forced == "vmap":
        return None
    return request.forced or ("cuda" if devices_of("cuda") else None)


def rounds_as_the_host(back_end: BackEnd) -> bool:
    return isinstance(back_end, InTurn) and _is_cpu(back_end.device)


def is_large(function: Formula) -> bool:
    return function.largest_operation >= LARGE_OPERATION


def why_no_kernel(function: Formula) -> str:
    """What can be told without translating the solver."""
    if is_large(function):
        return "the function is better run as large array operations"
    return "the function calls Python" if function.has_callbacks else ""


def machine_of(device: jax.Device) -> Any:
    """The GPU behind a JAX device, or the emulator behind a CPU. They are imported only if they are used."""
    if _is_cpu(device):
        from jcopt.cuda.machines.emulator import EMULATOR

        return EMULATOR
    if device not in devices_of("cuda"):
        raise NoKernelError("only NVIDIA's GPUs take kernels")
    from jcopt.cuda.machines.gpu import Gpu

    return Gpu.of(device)


def _may_leave(request: Request) -> bool:
    return not (request.named or request.forced) and _is_cpu(host_device())


def _why_the_cpu(function: Formula, runs: int, cores: int, refusal: str) -> str:
    if is_large(function) and not function.has_callbacks:
        is_enough = function.largest_operation * -(-runs // cores) >= LOCK_STEP_WORK_A_CORE
    elif runs < max(FEWEST_RUNS, RUNS_A_CORE * cores):
        is_enough = False
    else:
        return refusal if function.has_callbacks or runs < LOCK_STEP_RUNS_A_CORE * cores else ""
    return "" if is_enough else "too few runs to repay a GPU"


def _teams(request: Request, runs: int) -> tuple[BackEnd, ...]:
    from jcopt.engine.back_ends.teams import Teams

    devices = request.devices
    if request.forced:
        devices = tuple(worker.device for worker in on_the_cpu(request, "").workers)
    teams = tuple(Teams.for_runs(device, machine_of(device), runs) for device in devices)
    # Where runs take several launches, a second thread sends and collects its own while the first one's are at work.
    return teams * 2 if runs > teams[0].lanes and not request.forced else teams


def _in_turn(devices: tuple[jax.Device, ...], cores: int | None, reason: str = "") -> Choice:
    """Every accelerator once, or the CPU devices in turn until each core has one."""
    count = (cores or max(available_cores(), len(devices))) if _is_cpu(devices[0]) else len(devices)
    return _spread_over(devices, count, reason)


@functools.lru_cache(maxsize=16)  # a short call would notice the making of it
def _spread_over(devices: tuple[jax.Device, ...], workers: int, reason: str) -> Choice:
    back_ends = [InTurn(device) for device in devices]
    return Choice(tuple(back_ends[worker % len(devices)] for worker in range(workers)), reason)


def _read_devices(device: jax.Device) -> tuple[Any, ...]:
    if isinstance(device, str):
        if not (devices := devices_of(device)):
            advice = 'install jcopt with its extra, as in pip install ".[cuda]", and ' if device == "gpu" else ""
            raise ValueError(f'device="{device}", but JAX sees none: {advice}check that JAX_PLATFORMS allows it')
        return tuple(devices)
    devices = list(device) if isinstance(device, list | tuple) else [device]
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise TypeError(
            f'device must be "auto", "cpu", "gpu", a jax.Device or a list of those devices, not {device!r:.60}'
        )
    if len({each.platform for each in devices}) > 1 or any(
        each.process_index != jax.process_index() for each in devices
    ):
        raise ValueError(f"the devices must be of one platform, and belong to this process, but they are {devices}")
    return tuple(dict.fromkeys(devices))


def _is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"
