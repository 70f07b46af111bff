"""Compiles a kernel's source to machine code. That needs neither a GPU nor a driver."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from jcopt.cuda.nodes import NoKernelError

# Fused products would round differently from the CPU's, and from one width of team to another.
OPTIONS = "--std=c++17", "--fmad=false", "--disable-warnings", "--ptxas-options=--verbose"


class Cubin(NamedTuple):
    code: bytes
    log: str  # with the counts of registers and spills


def version() -> tuple[int, ...]:
    return tuple(_checked(_bindings().nvrtcVersion()))


def compile_for(architecture: int, source: str) -> Cubin:
    nvrtc = _bindings()
    (program,) = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"runs.cu", 0, [], []))
    try:
        options = [option.encode() for option in (*OPTIONS, f"--gpu-architecture=sm_{architecture}")]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = _fetched(program, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).decode().rstrip("\0")
        if status:
            raise NoKernelError(f"NVRTC refused the kernel: {' '.join(log.split()) or status.name:.300}")
        return Cubin(_fetched(program, nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _bindings() -> ModuleType:
    try:
        from cuda.bindings import nvrtc

        nvrtc.nvrtcVersion()  # loads the library
    except (ImportError, RuntimeError) as error:
        raise NoKernelError("NVRTC is missing: install jcopt with its extra, [cuda]") from error
    return nvrtc


def _fetched(program: object, size: Callable[..., tuple], fetch: Callable[..., tuple]) -> bytes:
    buffer = bytearray(*_checked(size(program)))
    _checked(fetch(program, buffer))
    return bytes(buffer)


def _checked(outcome: tuple) -> list:
    status, *values = outcome
    if status:
        raise NoKernelError(f"NVRTC failed with {status.name}")
    return values
