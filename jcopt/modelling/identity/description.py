"""What makes a problem, or an algorithm, the same as another.

Tracing, the reuse of compiled code, checkpoints and the studies' saved cells all ask here. `describe` reads Python
objects by their content: code, the globals and closed-over values that it names, attributes and whole arrays. It holds
no address, so it means the same in another process. What it cannot read makes it uncertain, and equal to nothing.
"""

import hashlib
import sys
import types
import uuid
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jcopt.modelling.identity.ownership import is_users, is_users_class, is_users_module
from jcopt.modelling.identity.parts import Parts, constants_in, holds_objects, instance_parts, standard_parts

TALLIES = (type(None), bool, int, str)
PLAIN = (*TALLIES, float, complex, bytes, range, slice, type(...))
RULES = ("jvp", "fwd", "bwd", "vmap_rule")  # where JAX's wrappers keep the user's own rules
LOOKUPS = {"getattr", "attrgetter", "vars", "globals", "__dict__", "eval", "exec", "import_module", "modules"}
MOST_OBJECTS = 200_000


class Entry(NamedTuple):
    digest: str
    length: int | None  # of a list or a set of counts, flags or labels: one that grows or shrinks may be a mere log


def describe(**roots: object) -> "Description":
    return Description(roots)


class Description:
    def __init__(self, roots: dict[str, object]) -> None:
        self.entries: dict[str, Entry] = {}  # by path, such as "objective.centre"
        self.objects: list[object] = []  # all that were met, but for plain values; kept, so that no id is reused
        self.arrays: list[np.ndarray] = []  # every NumPy array of numbers among them
        self.functions: list[types.FunctionType] = []  # and every function of the user's
        self.wrappers: list[object] = []  # and whatever holds one of those, as `jax.jit` does
        self.modules: list[types.ModuleType] = []  # the user's, where they are reached as such
        self.names: set[str] = set()  # of the globals and attributes that the functions use
        self.certain = True
        self._digests: dict[int, str] = {}  # of the objects, by id
        self._attributes: set[tuple[str, str]] = set()  # those of modules that have been read
        content = _hash(*(self._read(value, name) for name, value in roots.items()))
        self.content = _hash(content, *later) if (later := self._read_modules()) else content
        self.digest = self.content if self.certain else uuid.uuid4().hex

    @property
    def looks_up_names(self) -> bool:
        """Whether the functions may also reach what they do not name."""
        return not self.names.isdisjoint(LOOKUPS)

    def _read(self, value: object, path: str | None) -> str:
        """The digest of `value` and all that it refers to."""
        if type(value) in PLAIN:
            own = whole = _hash(repr(value))
        elif id(value) in self._digests:
            own = whole = self._digests[id(value)]
        else:
            self.objects.append(value)
            self._digests[id(value)] = f"cycle through {type(value).__name__}"
            try:
                own, whole = self._read_parts(self._parts(value), path)
            except Exception:  # such as a lock, an open file, a tracer, or a structure too deep or too large
                self.certain = False
                own = whole = _hash(f"unreadable {type(value).__name__}")
            self._digests[id(value)] = whole
        if path is not None:
            self.entries[path] = Entry(own[:16], _length_as_a_log(value))
        return whole

    def _read_modules(self) -> list[str]:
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
                digests.append(self._read(vars(module)[name], f"module {module.__name__}.{name}"))
        return digests

    def _read_parts(self, parts: Parts, path: str | None) -> tuple[str, str]:
        """The digest of the object's own entry, and that of the whole."""
        if len(self.objects) > MOST_OBJECTS:
            raise OverflowError
        label, members = parts
        if isinstance(members, dict):
            digests = [name + self._read(member, path and f"{path}.{name}") for name, member in members.items()]
            return _hash(label), _hash(label, *digests)
        members = list(members)
        plain = all(type(member) in PLAIN for member in members)
        digests = [repr(members)] if plain else [self._read(member, None) for member in members]
        return (_hash(label, *digests),) * 2

    def _parts(self, value: object) -> Parts:
        if isinstance(value, set | frozenset):
            return Parts("set", sorted(self._read(member, None) for member in value))
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.ModuleType):
            if is_users_module(value):
                self.modules.append(value)
            return Parts(value.__name__)  # the function that names it reads the attributes that it uses
        if (parts := standard_parts(value)) is not None:
            if type(value) is np.ndarray and not holds_objects(value):
                self.arrays.append(value)
            return parts
        if callable(value) and not is_users_class(type(value)) and hasattr(value, "__wrapped__"):
            return self._wrapper(value, value.__wrapped__)
        return instance_parts(value)

    def _function(self, function: types.FunctionType) -> Parts:
        """Installed code is known by itself and its closure. The user's own is also followed into its globals."""
        code = function.__code__
        members: dict[str, object] = {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
        members.update(zip(code.co_freevars, map(_content, function.__closure__ or ()), strict=True))
        if is_users(code.co_filename):
            self.functions.append(function)
            names = _names(code)
            self.names.update(names)
            members |= {name: function.__globals__[name] for name in names if name in function.__globals__}
            imported = [name for name in names if name not in members and is_users_module(sys.modules.get(name))]
            members |= {name: sys.modules[name] for name in imported}
            members |= dict(self._module_attributes(members, names, set()))
            members |= {f"attribute {name}": member for name, member in vars(function).items()}
        return Parts(self._read(code, None), members)

    def _module_attributes(
        self, scope: dict[str, object], names: list[str], seen: set[int]
    ) -> Iterator[tuple[str, object]]:
        """What the `names` reach in the user's modules in `scope`, such as `settings.RATE`."""
        for prefix, module in scope.items():
            if is_users_module(module) and id(module) not in seen:
                present = [name for name in names if name in vars(module)]
                self._attributes.update((module.__name__, name) for name in present)
                found = {f"{prefix}.{name}": vars(module)[name] for name in present}
                yield from found.items()
                yield from self._module_attributes(found, names, seen | {id(module)})

    def _wrapper(self, wrapper: object, wrapped: object) -> Parts:
        """Such as a jitted function, or one with its own derivative rules."""
        known = len(self.functions)
        self._read(wrapped, None)
        if len(self.functions) > known:
            self.wrappers.append(wrapper)
        rules = {name: rule for name, rule in getattr(wrapper, "__dict__", {}).items() if name in RULES}
        return Parts(type(wrapper).__name__, {"function": wrapped, **rules})


def _hash(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="backslashreplace")).hexdigest()


def _length_as_a_log(value: object) -> int | None:
    if type(value) is list or type(value) is set:
        return len(value) if all(type(member) in TALLIES for member in value) else None
    return None


def _content(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _names(code: types.CodeType) -> list[str]:
    """Of globals and attributes. In code that looks names up, any string may be one."""
    constants = list(constants_in(code))
    names = [name for each in constants if isinstance(each, types.CodeType) for name in each.co_names]
    if not LOOKUPS.isdisjoint(names):
        texts = (text for each in constants for text in (each if isinstance(each, tuple) else [each]))
        names += [text for text in texts if type(text) is str]
    return list(dict.fromkeys(names))
