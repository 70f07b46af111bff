"""What makes a problem, or an algorithm, the same as another.

Tracing, the reuse of compiled code, checkpoints and the studies' saved cells all ask here. `describe` reads Python
objects by their content: code, the globals and closed-over values that it names, attributes and whole arrays. It holds
no address, so it means the same in another process. What it cannot read makes it uncertain, and equal to nothing.
"""

import copyreg
import dataclasses
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jcopt.xla.arrays import is_key

# Code in these folders is known by itself and its closure. A user's own is also followed into its globals.
INSTALLED = (Path(__file__).parents[2], *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")))
TALLIES = (type(None), bool, int, str)
PLAIN = (*TALLIES, float, complex, bytes, range, slice, type(...))
RULES = ("jvp", "fwd", "bwd", "vmap_rule")  # where JAX's wrappers keep the user's own rules
LOOKUPS = {"getattr", "attrgetter", "vars", "globals", "__dict__", "eval", "exec", "import_module", "modules"}
NOT_BEHAVIOUR = {"__repr__", "__str__", "__hash__", "__eq__", "__setattr__", "__delattr__", "__annotate_func__"}
MOST_NAMED_PARTS, MOST_OBJECTS, MOST_ARRAY_BYTES = 64, 200_000, 2**31


class Entry(NamedTuple):
    digest: str
    length: int | None  # of a list or a set of counts, flags or labels: one that grows or shrinks may be a mere log


@dataclasses.dataclass
class Description:
    entries: dict[str, Entry]  # by path, such as "objective.centre"
    content: str  # the digest of all that could be read
    certain: bool
    objects: list[Any]  # all that were met, but for plain values
    arrays: list[np.ndarray]  # every NumPy array among them
    functions: list[types.FunctionType]  # and every function of the user's
    wrappers: list[Any]  # and whatever holds one of those, as `jax.jit` does
    modules: list[types.ModuleType]  # the user's, where they are reached as such
    names: set[str]  # of the globals and attributes that the functions use

    @property
    def looks_up_names(self) -> bool:
        """Whether the functions may also reach what they do not name."""
        return not self.names.isdisjoint(LOOKUPS)

    @functools.cached_property
    def digest(self) -> str:
        return self.content if self.certain else uuid.uuid4().hex


def describe(**roots: Any) -> Description:
    reader = _Reader()
    content = _hash(*(reader.read(value, name) for name, value in roots.items()))
    content = _hash(content, *later) if (later := reader.read_modules()) else content
    return Description(
        entries=reader.entries,
        content=content,
        certain=reader.certain,
        objects=[value for value, _ in reader.seen.values()],
        arrays=reader.arrays,
        functions=reader.functions,
        wrappers=reader.wrappers,
        modules=reader.modules,
        names=reader.names,
    )


def fingerprint(arrays: Any) -> str:
    """The digest of a pytree's leaves. Checkpoints hold it, so it must never change."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


@dataclasses.dataclass(frozen=True, eq=False)
class ByIdentity:
    """Lets any object, hashable or not, be part of a cache key."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


@functools.cache
def is_users(file: str) -> bool:
    """Whether code from this file is the user's own. That of a notebook or a prompt is."""
    if file.startswith("<"):
        return not file.startswith("<frozen")
    path = Path(file).resolve()
    installed = any(path.is_relative_to(folder.resolve()) for folder in INSTALLED)
    return not installed and not {"site-packages", "dist-packages"} & set(path.parts)


class _Node(NamedTuple):
    label: str
    parts: dict[str, Any] | list[Any] = []  # noqa: RUF012  (a list is read as a whole, with no entry for each part)


class _Reader:
    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}
        self.arrays: list[np.ndarray] = []
        self.functions: list[types.FunctionType] = []
        self.wrappers: list[Any] = []
        self.modules: list[types.ModuleType] = []
        self.names: set[str] = set()
        self.certain = True
        self._attributes: set[tuple[str, str]] = set()  # those of modules that have been read
        self.seen: dict[int, tuple[Any, str]] = {}  # the object is kept alive, so that its id is not reused

    def read(self, value: Any, path: str | None) -> str:
        """The digest of `value` and all that it refers to."""
        if type(value) in PLAIN:
            own = whole = _hash(repr(value))
        elif id(value) in self.seen:
            own = whole = self.seen[id(value)][1]
        else:
            self.seen[id(value)] = value, f"cycle through {type(value).__name__}"
            try:
                own, whole = self._read_parts(self._node(value), path)
            except Exception:  # such as a lock, an open file, a tracer, or a structure too deep or too large
                self.certain = False
                own = whole = _hash(f"unreadable {type(value).__name__}")
            self.seen[id(value)] = value, whole
        if path is not None:
            self.entries[path] = Entry(own[:16], _length_as_a_log(value))
        return whole

    def read_modules(self) -> list[str]:
        """The attributes that some function names, of modules that came to it as arguments or inside objects."""
        digests = []
        while unread := [
            (module, name)
            for module in self.modules
            for name in sorted(self.names & vars(module).keys())
            if (module.__name__, name) not in self._attributes and not name.startswith("__")
        ]:
            for module, name in unread:
                self._attributes.add((module.__name__, name))
                digests.append(self.read(vars(module)[name], f"module {module.__name__}.{name}"))
        return digests

    def _read_parts(self, node: _Node, path: str | None) -> tuple[str, str]:
        if len(self.seen) > MOST_OBJECTS:
            raise OverflowError
        if isinstance(node.parts, list):
            plain = all(type(part) in PLAIN for part in node.parts)
            parts = [repr(node.parts)] if plain else [self.read(part, None) for part in node.parts]
            return (_hash(node.label, *parts),) * 2
        parts = [name + self.read(part, path and f"{path}.{name}") for name, part in node.parts.items()]
        return _hash(node.label), _hash(node.label, *parts)

    def _node(self, value: Any) -> _Node:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value)
        if type(value) in (dict, types.MappingProxyType):
            return _mapping(value)
        if type(value) is tuple and len(value) <= MOST_NAMED_PARTS:
            return _Node(f"tuple of {len(value)}", {str(i): part for i, part in enumerate(value)})
        if type(value) in (tuple, list):
            return _Node(type(value).__name__, list(value))
        if isinstance(value, set | frozenset):
            return _Node("set", sorted(self.read(part, None) for part in value))
        if isinstance(value, types.CodeType):
            return _Node("code", [value.co_code, value.co_names, value.co_argcount, *value.co_consts])
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return _Node("method", {"function": value.__func__, "self": value.__self__})
        if isinstance(value, functools.partial):
            return _Node("partial", {"function": value.func, "arguments": value.args, **value.keywords})
        if isinstance(value, property):
            return _Node("property", {"function": value.fget})
        if isinstance(value, functools.cached_property):
            return _Node("property", {"function": value.func})
        if isinstance(value, staticmethod | classmethod):
            return _Node("method", {"function": value.__func__})
        if isinstance(value, types.ModuleType):
            if is_users_module(value):
                self.modules.append(value)
            return _Node(value.__name__)  # the function that names it reads the attributes that it uses
        if isinstance(value, type):
            return _class(value)
        if callable(value) and not is_users_class(type(value)) and hasattr(value, "__wrapped__"):
            return self._wrapper(value)
        return _instance(value)

    def _array(self, array: Any) -> _Node:
        if not is_key(array) and array.nbytes > MOST_ARRAY_BYTES:
            raise OverflowError
        if isinstance(array, np.ndarray | np.generic) and (array.dtype.hasobject or array.dtype.kind == "T"):
            return _Node(f"objects {array.shape}", array.ravel().tolist())
        if type(array) is np.ndarray:
            self.arrays.append(array)
        return _Node(fingerprint(array), [array.mask] if isinstance(array, np.ma.MaskedArray) else [])

    def _function(self, function: types.FunctionType) -> _Node:
        code, parts = function.__code__, {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            parts[name] = _content(cell)
        if is_users(code.co_filename):
            self.functions.append(function)
            names = list(dict.fromkeys(_names(code)))
            if not LOOKUPS.isdisjoint(names):
                names += [text for text in _texts(code) if text not in names]
            self.names.update(names)
            parts |= {name: function.__globals__[name] for name in names if name in function.__globals__}
            parts |= {
                name: sys.modules[name]
                for name in names
                if name not in parts and is_users_module(sys.modules.get(name))
            }
            parts |= dict(self._module_attributes(parts, names, set()))
            parts |= {f"attribute {name}": part for name, part in vars(function).items()}
        return _Node(self.read(code, None), parts)

    def _module_attributes(self, scope: dict[str, Any], names: list[str], seen: set[int]) -> Iterator[tuple[str, Any]]:
        """What the `names` reach in the user's modules in `scope`, such as `settings.RATE`."""
        for prefix, module in scope.items():
            if is_users_module(module) and id(module) not in seen:
                present = [name for name in names if name in vars(module)]
                self._attributes.update((module.__name__, name) for name in present)
                found = {f"{prefix}.{name}": vars(module)[name] for name in present}
                yield from found.items()
                yield from self._module_attributes(found, names, seen | {id(module)})

    def _wrapper(self, wrapper: Any) -> _Node:
        """Such as a jitted function, or one with its own derivative rules."""
        known = len(self.functions)
        self.read(wrapper.__wrapped__, None)
        if len(self.functions) > known:
            self.wrappers.append(wrapper)
        rules = {name: rule for name, rule in getattr(wrapper, "__dict__", {}).items() if name in RULES}
        return _Node(type(wrapper).__name__, {"function": wrapper.__wrapped__, **rules})


def _hash(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="backslashreplace")).hexdigest()


def _length_as_a_log(value: Any) -> int | None:
    return len(value) if type(value) in (list, set) and all(type(part) in TALLIES for part in value) else None


def _mapping(mapping: Any) -> _Node:
    if len(mapping) <= MOST_NAMED_PARTS and all(type(key) is str for key in mapping):
        return _Node("dict", dict(mapping))
    return _Node("large dict", [part for item in mapping.items() for part in item])


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _texts(code: types.CodeType) -> Iterator[str]:
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _texts(constant)
        elif isinstance(constant, str | tuple):
            yield from (text for text in ([constant] if isinstance(constant, str) else constant) if type(text) is str)


def is_users_module(module: Any) -> bool:
    if not isinstance(module, types.ModuleType):
        return False
    file = vars(module).get("__file__")
    specification = vars(module).get("__spec__")
    return is_users(file) if file else specification is None or specification.origin is None


def is_users_class(cls: type) -> bool:
    if (module := sys.modules.get(cls.__module__)) is not None and cls.__module__ != "builtins":
        return is_users_module(module)
    return any(isinstance(member, types.FunctionType) for member in vars(cls).values())


def _is_special_method(name: str, member: Any) -> bool:
    return name == "__call__" or (isinstance(member, types.FunctionType) and name not in NOT_BEHAVIOUR)


def _class(cls: type) -> _Node:
    if not is_users_class(cls):
        return _Node(f"{cls.__module__}.{cls.__qualname__}")
    members = {
        name: member
        for name, member in vars(cls).items()
        if (_is_special_method(name, member) or not name.startswith(("__", "_abc_")))
        and not inspect.isdatadescriptor(member)
    }
    members |= {name: member for name, member in vars(cls).items() if isinstance(member, property)}
    return _Node(cls.__name__, members | {"bases": cls.__bases__})


def _instance(value: Any) -> _Node:
    """An object, by its attributes or else by what `pickle` would keep of it."""
    cls = type(value)
    if isinstance(value, tuple) and hasattr(cls, "_fields"):
        return _Node("named tuple", {"class": cls, **dict(zip(cls._fields, value, strict=True))})
    if dataclasses.is_dataclass(value) or all(is_users_class(base) for base in cls.__mro__[:-1]):
        slots = {name: getattr(value, name, None) for name, _ in inspect.getmembers(cls, inspect.ismemberdescriptor)}
        return _Node("object", {"class": cls, **slots, **getattr(value, "__dict__", {})})
    reduced: Any = copyreg.dispatch_table[cls](value) if cls in copyreg.dispatch_table else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return _Node(reduced)
    maker, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    parts = {"class": cls, "maker": getattr(maker, "__name__", None), "arguments": arguments, "state": state}
    return _Node("object", parts | {"items": list(items or ()), "pairs": list(pairs or ())})
