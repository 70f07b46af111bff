"""What runs in a worker. It travels by value and names nothing else of jcopt's, so a worker need not import JAX."""

import contextlib
import functools
import importlib
import importlib.util
import io
import os
import pickle
import socket
import sys
import traceback
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from multiprocessing.connection import Connection
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

UPDATED_FOR = "__jcopt_call__"  # an attribute of a module whose globals have been brought up to date
Step = str | tuple[str | int]  # an attribute by its name, or an item by its key
Path = tuple[Step, ...]  # from a module
Answer = tuple[object, bytes | None, list[str]]  # what was returned, a pickled exception, and warnings for the caller


class Global(NamedTuple):
    """A value in one of the user's modules, as the caller has it."""

    path: Path
    pickled: bytes | None  # None for the likes of a lock or a loaded library, which each worker makes as it imports
    kind: str
    own_state: bool  # whether the functions themselves assign it


class Parcel(NamedTuple):
    """A function, and what it would see in the caller's process."""

    function: bytes
    modules: dict[str, list[Global]]
    imports: list[str]  # the modules that the function reaches as such
    files: dict[str, str]  # of the user's modules, which a worker may not find by their names
    folders: list[str]  # the caller's `sys.path`
    x64: bool
    origin: tuple[str, int]  # the caller's host and process
    call: str
    initialised: bool  # whether the user's executor sets up globals of its own in each worker


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def in_precision(x64: bool) -> contextlib.AbstractContextManager[object]:
    if "jax" in sys.modules:
        return sys.modules["jax"].enable_x64(x64)
    os.environ["JAX_ENABLE_X64"] = str(int(x64))  # for a function that imports it later
    return contextlib.nullcontext()


class Receiver:
    """Unpacks a parcel, and answers the calls of its function."""

    def __init__(self, parcel: Parcel) -> None:
        self._parcel = parcel
        self._function: Callable[..., object] | None = None
        self._doubts: list[str] = []

    def __call__(self, *arguments: object) -> Answer:
        try:
            function = self.load()
            with in_precision(self._parcel.x64):
                return function(*arguments), None, self._doubts
        except BaseException as error:
            return None, pickled_error(error), self._doubts

    def load(self) -> Callable[..., object]:
        parcel = self._parcel
        if self._function is None:
            if parcel.origin != this_process():
                _look_where_the_caller_does(parcel)
            with in_precision(parcel.x64):
                self._function = pickle.loads(parcel.function)
                self._doubts = _update_modules(parcel) if parcel.origin != this_process() else []
        return self._function


def serve(pipe: Connection) -> None:
    """The life of one of jcopt's own processes."""
    import numpy  # noqa: F401  (now, while the solver compiles)

    if os.name == "posix":
        os.setsid()  # so that all that it starts can be ended with it
        os.set_inheritable(pipe.fileno(), False)  # or a program that the function starts would hold it open
    with contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt):
        receiver = pickle.loads(pipe.recv_bytes())
        with contextlib.suppress(Exception):  # the first call then reports it
            receiver.load()
        pipe.send_bytes(b"ready")
        while message := pipe.recv_bytes():
            try:
                answer = cloudpickle.dumps(receiver(*pickle.loads(message)))
            except Exception as error:
                answer = cloudpickle.dumps((None, pickled_error(error), []))
            pipe.send_bytes(answer)


def pickled_error(error: BaseException) -> bytes:
    """The exception being handled, even if its class cannot be called with its `args`, or it holds an open file."""
    trace = f"In the worker:\n{traceback.format_exc()}"
    vars(error)["__notes__"] = [*getattr(error, "__notes__", ()), trace]
    attributes = {name: value for name, value in vars(error).items() if try_to_pickle(value)}
    arguments = tuple(value if try_to_pickle(value) else repr(value) for value in error.args)
    with contextlib.suppress(Exception):
        if str(pickle.loads(pickled := cloudpickle.dumps(error))) == str(error):
            return pickled
    return try_to_pickle(_Rebuilt(type(error), arguments, attributes)) or cloudpickle.dumps(RuntimeError(trace))


def dumps(value: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """A cached function would go by its name, even that of a script, which no worker can import."""

    def reducer_override(self, value: Any) -> object:
        is_cached = hasattr(type(value), "cache_info") and type(value).__module__ == "functools"
        if is_cached and value.__module__ in ("__main__", *cloudpickle.list_registry_pickle_by_value()):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., object], parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


class _ByFile(dict[str, str]):
    """Finds a module at the caller's file, if nothing else has found it."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return importlib.util.spec_from_file_location(name, self[name]) if os.path.isfile(self.get(name, "")) else None


def _look_where_the_caller_does(parcel: Parcel) -> None:
    sys.path += [folder for folder in parcel.folders if folder not in sys.path]
    if (finder := _ByFile(parcel.files)) not in sys.meta_path:
        sys.meta_path.append(finder)


def try_to_pickle(value: object) -> bytes | None:
    try:
        return dumps(value)
    except Exception:
        return None


class _Rebuilt:
    """Unpickles as an exception whose `__init__` has not been called."""

    def __init__(self, kind: type, arguments: tuple[object, ...], attributes: dict[str, object]) -> None:
        self._parts = kind, arguments, attributes

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, self._parts


def _rebuild(kind: type[BaseException], arguments: tuple[object, ...], attributes: dict[str, object]) -> BaseException:
    error = kind.__new__(kind)
    BaseException.__init__(error, *arguments)
    vars(error).update(attributes)
    return error


def _update_modules(parcel: Parcel) -> list[str]:
    """An import gives a module's globals as its file has them, so the caller's are put in their place."""
    for name in parcel.imports:
        with contextlib.suppress(ImportError):  # the function then fails, or has the module by value
            importlib.import_module(name)
    doubts = []
    while outdated := [name for name in parcel.modules if _is_outdated(sys.modules.get(name), parcel)]:
        for name in outdated:
            setattr(sys.modules[name], UPDATED_FOR, parcel.call)
            doubts += _update(sys.modules[name], parcel.modules[name], parcel.initialised)
    return doubts


def _is_outdated(module: ModuleType | None, parcel: Parcel) -> bool:
    return module is not None and vars(module).get(UPDATED_FOR) != parcel.call


def _update(module: ModuleType, callers: list[Global], initialised: bool) -> list[str]:
    unmatched = [each for each in callers if not each.pickled and type(_at(module, each.path)).__name__ != each.kind]
    doubts = [
        f"{_name(module, each.path)} is a {each.kind}, which cannot be sent to a worker and is not made as the module "
        "is imported: make it there or inside the function, or pass a ThreadPoolExecutor as workers"
        for each in unmatched
        if not each.own_state
    ]
    for each in callers:
        # A flag that says that a library is loaded must stay with the library.
        if not each.pickled or (each.own_state and unmatched):
            continue
        own = _at(module, each.path)
        if own is not LookupError and try_to_pickle(own) == each.pickled:
            continue
        if initialised and own is not LookupError:
            if each.kind != "NoneType" and not each.own_state:
                doubts.append(
                    f"the workers keep their own {_name(module, each.path)}, which is not yours, since the "
                    "executor has an initializer: set it there, or pass it in args"
                )
            continue
        try:
            _assign(_at(module, each.path[:-1]), each.path[-1], pickle.loads(each.pickled))
        except Exception as error:
            doubts.append(f"the workers cannot be given your {_name(module, each.path)} ({error}): pass it in args")
    return doubts


def _at(owner: Any, path: Path) -> object:
    """`LookupError` itself where there is nothing."""
    try:
        for step in path:
            owner = owner[step[0]] if isinstance(step, tuple) else getattr(owner, step)
    except (LookupError, AttributeError, TypeError):
        return LookupError
    return owner


def _assign(owner: Any, step: Step, value: object) -> None:
    if owner is LookupError:
        raise LookupError("what holds it is not made as the module is imported")
    if isinstance(step, tuple):
        owner[step[0]] = value
    else:
        (setattr if isinstance(owner, type) else object.__setattr__)(owner, step, value)


def _name(module: ModuleType, path: Path) -> str:
    return module.__name__ + "".join(f"[{step[0]!r}]" if isinstance(step, tuple) else f".{step}" for step in path)
