"""Packs a black box for other processes, with the globals and the precision that it has in this one."""

import contextlib
import dis
import enum
import functools
import os
import pickle
import sys
import types
import uuid
from collections.abc import Callable, Iterable, Iterator

import cloudpickle
import jax

from jcopt.modelling.identity.description import Description, describe
from jcopt.modelling.identity.ownership import is_users_module
from jcopt.modelling.identity.parts import constants_in
from jcopt.modelling.input import values
from jcopt.run.workers import remote

MOST_DEPTH = 6  # to which an object that cannot be sent whole is searched for parts that can


class ByValue:
    """Something of `remote`'s that plain `pickle` can send. It arrives as itself."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __reduce__(self) -> tuple[object, ...]:
        return pickle.loads, (self.pickled,)

    @functools.cached_property
    def pickled(self) -> bytes:
        with _by_value([remote]):
            return cloudpickle.dumps(self._value)


class Portable:
    """`function` for an executor. It answers as a `remote.Receiver` does, and is packed only if it has to travel."""

    def __init__(self, function: Callable[..., object], initialised: bool = False) -> None:
        self._function, self._initialised, self._x64 = function, initialised, jax.enable_x64.value

    def __call__(self, *arguments: object) -> remote.Answer:
        with jax.enable_x64(self._x64):  # each thread has its own setting
            return self._function(*arguments), None, []

    def __reduce__(self) -> tuple[object, ...]:
        return self._receiver.__reduce__()

    @functools.cached_property
    def _receiver(self) -> ByValue:
        return receiver_for(self._function, self._x64, initialised=self._initialised)


def receiver_for(
    function: Callable[..., object], x64: bool, *, whole: bool = False, initialised: bool = False
) -> ByValue:
    """With `whole`, the user's functions travel with their code where they can, so their modules are not imported."""
    source = describe(function=function)
    homes = {sys.modules[each.__module__] for each in source.functions if each.__module__ in sys.modules}
    modules = [each for each in {*homes, *source.modules} if is_users_module(each) and _is_importable(each)]
    pickled = None
    if whole:
        with _by_value([remote, values, *(module for module in modules if module in homes)]):
            pickled = remote.try_to_pickle(function)
    parcel = remote.Parcel(
        function=pickled or _pickled(function),
        modules={module.__name__: list(_globals(module, source)) for module in modules},
        imports=[module.__name__ for module in source.modules if module in modules],
        files={each.__name__: os.path.abspath(file) for each in modules if (file := vars(each).get("__file__"))},
        folders=[os.path.abspath(folder) for folder in sys.path],
        x64=x64,
        origin=remote.this_process(),
        call=uuid.uuid4().hex,
        initialised=initialised,
    )
    return ByValue(remote.Receiver(parcel))


def _is_importable(module: types.ModuleType) -> bool:
    return module.__name__ != "__main__" and sys.modules.get(module.__name__) is module


@contextlib.contextmanager
def _by_value(modules: Iterable[types.ModuleType]) -> Iterator[None]:
    with contextlib.ExitStack() as registered:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _pickled(function: Callable[..., object]) -> bytes:
    try:
        with _by_value([remote, values]):
            return remote.dumps(function)
    except Exception as error:
        raise TypeError(
            f"the black box or its args cannot be sent to another process ({error}): open files, locks and "
            "connections inside the function, or pass a ThreadPoolExecutor as workers"
        ) from error


def _globals(module: types.ModuleType, source: Description) -> Iterator[remote.Global]:
    """Those that the functions may read."""
    assigned = {name for f in source.functions if f.__globals__ is vars(module) for name in _assigned(f.__code__)}

    def read(name: str) -> bool:
        return not name.startswith("__") and (source.looks_up_names or name in source.names)

    def collect(path: remote.Path, value: object) -> Iterator[remote.Global]:
        pickled = remote.try_to_pickle(value)
        yield remote.Global(path, pickled, type(value).__name__, own_state=path[0] in assigned)
        if len(path) < MOST_DEPTH:
            for step, part in _parts(value, module, read) if pickled else _contents(value):
                yield from collect((*path, step), part)

    for name, value in list(vars(module).items()):
        if read(name):
            yield from collect((name,), value)


def _parts(value: object, module: types.ModuleType, read: Callable[[str], bool]) -> list[tuple[remote.Step, object]]:
    """What pickling leaves behind of a class or a function, which goes by its name."""
    if getattr(value, "__module__", None) != module.__name__:
        return []
    if isinstance(value, types.FunctionType):
        defaults = [(name, getattr(value, name)) for name in ("__defaults__", "__kwdefaults__")]
        return [(name, part) for name, part in [*defaults, *vars(value).items()] if part is not None]
    if isinstance(value, type) and not issubclass(value, enum.Enum):
        return [(name, part) for name, part in vars(value).items() if read(name) and not hasattr(part, "__get__")]
    return []


def _contents(value: object) -> list[tuple[remote.Step, object]]:
    """Of an object that cannot be sent whole, such as a simulator that holds a lock beside its settings."""
    if isinstance(value, dict):
        return [((key,), part) for key, part in value.items() if isinstance(key, str | int)]
    if isinstance(value, list | tuple):
        return [((place,), part) for place, part in enumerate(value)]
    users = type(value) is types.SimpleNamespace or is_users_module(sys.modules.get(type(value).__module__))
    return list(getattr(value, "__dict__", {}).items()) if users else []


def _assigned(code: types.CodeType) -> Iterator[str]:
    for inner in constants_in(code):
        if isinstance(inner, types.CodeType):
            yield from (each.argval for each in dis.get_instructions(inner) if each.opname == "STORE_GLOBAL")
