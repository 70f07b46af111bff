"""The two uses of JAX's private modules. Both only save time, and do nothing where JAX has changed."""

import contextlib
import functools
import math
from typing import Any

BACKEND_OPTIONS = "xla_backend_extra_options"
# Protocol buffer fields: CompileOptionsProto.executable_build_options, its debug_options, and the map in those.
BUILD_OPTIONS, DEBUG_OPTIONS, EXTRA_OPTIONS = 3, 3, 500
MAP_KEY, MAP_VALUE = 1, 2


def unsaved_by_jax() -> contextlib.AbstractContextManager[Any]:
    """A context in which what this thread compiles is not written to JAX's persistent cache."""
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs

        return persistent_cache_min_compile_time_secs(math.inf)
    except (ImportError, TypeError):
        return contextlib.nullcontext()


@functools.cache
def accept_backend_options() -> None:
    """From now on `compile` takes `BACKEND_OPTIONS`, written as in XLA_FLAGS: "name,name=value".

    JAX hands XLA every option but this one, which is a map, and XLA_FLAGS would change all the code that the user's
    process compiles. So JAX's builder of options is wrapped. The wrapper acts only on a request that JAX would refuse.
    """
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import compiler

        build: Any = compiler.get_compile_options

        @functools.wraps(build)
        def build_with_extras(*arguments: Any, **named: Any) -> Any:
            overrides = dict(named.get("env_options_overrides") or {})
            if BACKEND_OPTIONS not in overrides:
                return build(*arguments, **named)
            extras = _encode(overrides.pop(BACKEND_OPTIONS))
            options = build(*arguments, **named | {"env_options_overrides": overrides})
            return options.ParseFromString(options.SerializeAsString() + extras)  # joined messages are merged

        compiler.get_compile_options = build_with_extras


def _encode(extras: str) -> bytes:
    pairs = [extra.encode().partition(b"=") for extra in extras.split(",")]
    entries = [_field(EXTRA_OPTIONS, _field(MAP_KEY, key) + _field(MAP_VALUE, value)) for key, _, value in pairs]
    return _field(BUILD_OPTIONS, _field(DEBUG_OPTIONS, b"".join(entries)))


def _field(number: int, content: bytes) -> bytes:
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
