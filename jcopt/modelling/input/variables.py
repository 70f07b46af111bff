"""Named variables, and the flat vector in which solvers search for them."""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jcopt.modelling.input.box import read_bounds
from jcopt.modelling.input.trees import Path, Template, broadcast, from_paths, name_of, with_paths
from jcopt.modelling.input.values import Pandas, as_numbers
from jcopt.primitives.limits import MAX_VARIABLES, whole_number
from jcopt.storage.archive import Header
from jcopt.xla.arrays import PyTree, SharedArray, is_traced

Field: TypeAlias = Header  # one variable, as a result's metadata describes it


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A continuous variable, or an array of that `shape`. With `log`, every decade gets the same attention."""

    lower: ArrayLike
    upper: ArrayLike
    _: dataclasses.KW_ONLY
    log: bool = False
    shape: int | Sequence[int] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Integer:
    """A whole number from `lower` to `upper`, both included, or an array of that `shape`."""

    lower: ArrayLike
    upper: ArrayLike
    _: dataclasses.KW_ONLY
    shape: int | Sequence[int] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of a catalogue of numbers, or of equally long rows of them. A black box may also choose among strings."""

    options: Sequence[object]


Variable = Real | Integer | Choice


class Fields(list[Field]):
    """To JSON they are a plain list. In memory they also know the user's own containers, if those are a tree."""

    def __init__(self, fields: Sequence[Field] = (), template: Template | None = None) -> None:
        super().__init__(fields)
        self.template = template

    def copy(self) -> "Fields":
        return Fields(self, self.template)

    def __eq__(self, other: object) -> bool:
        theirs = getattr(other, "template", None)
        return super().__eq__(other) is True and (None in (self.template, theirs) or self.template == theirs)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each variable lies in the flat vector, which holds a logarithm for `log` and a position for a `Choice`."""

    text: str  # the JSON of `fields`, so that layouts compare and hash
    options: dict[str, list[Any]] = dataclasses.field(default_factory=dict, compare=False)  # as the user gave them
    template: Template | None = None  # without it, a tree is put together from the fields' paths

    @property
    def fields(self) -> Fields:
        if "_fields" not in vars(self):
            vars(self)["_fields"] = Fields(json.loads(self.text), self.template)
        return vars(self)["_fields"]

    def __reduce__(self) -> tuple[object, ...]:
        return Layout, (self.text, self.options, self.template)

    @property
    def is_tree(self) -> bool:
        """Whether the variables are anything but one flat dict."""
        return "path" in self.fields[0]

    def labels(self) -> list[str]:
        """A name for each entry of the flat vector."""
        return [label for field in self.fields for label in _labels(field["name"], field["shape"])]

    def column_labels(self) -> list[str]:
        """A name for each column of a flat table, in which a chosen row is spread over several."""
        return [label for field in self.fields for label in _labels(field["name"], value_shape(field))]

    def to_columns(self, x: np.ndarray) -> list[np.ndarray]:
        """Those of a stack of points."""
        parts = self.by_name(x).values()
        return [column for part in parts for column in part.reshape(len(x), math.prod(part.shape[1:])).T]

    def can_express(self, x: np.ndarray) -> np.ndarray:
        """Which of a stack of points `decode` does not move."""
        fits = np.isfinite(x)
        for field, place in self._places():
            part = x[:, place]
            if field["kind"] == "integer":
                fits[:, place] &= part == np.round(part)
            elif field["kind"] == "log":
                values = _exponential(field, part.reshape(len(x), *field["shape"])).reshape(part.shape)
                fits[:, place] &= np.isclose(values, np.exp(part), rtol=1e-12, atol=0)
        return fits.all(axis=1)

    def decode(self, x: SharedArray, whole: bool = True) -> PyTree:
        """The variables of one point or a stack, as the functions see them. Integers have that type if `whole`."""
        return self.nested(self.by_name(x, whole))

    def by_name(self, x: SharedArray, whole: bool = True) -> dict[str, SharedArray]:
        """The same in one flat dict."""
        values = {}
        for field, place in self._places():
            part = x[..., place].reshape((*x.shape[:-1], *field["shape"]))
            if field["kind"] == "choice":
                part = _choose(field["options"], part, whole)
            elif field["kind"] == "log":
                part = _exponential(field, part)
            elif field["kind"] == "integer" and whole and not _has_nan(part):
                part = part.astype(int)
            values[field["name"]] = part[()] if isinstance(part, np.ndarray) else part
        return values

    def plain(self, x: np.ndarray) -> PyTree:
        """The variables of one point for a black box, with single values as Python's own types."""
        values = self.by_name(x.copy())
        values = {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}
        for field, place in self._places():
            if field["name"] in self.options and np.ndim(values[field["name"]]) == 0:
                values[field["name"]] = self.options[field["name"]][int(x[place][0])]
        return self.nested(values)

    def by_label(self, table: Pandas) -> Any:
        """A Series, or a DataFrame with a row for each point, as a dict or as flat vectors."""
        entries = dict(table.items())
        if set(entries) == set(self.labels()) != {field["name"] for field in self.fields}:
            return table[self.labels()]
        return entries if any(field["name"] in entries for field in self.fields) else table

    def fits(self, tree: PyTree) -> bool:
        """Whether it has just these variables."""
        return self._leaves(tree).keys() == {field["name"] for field in self.fields}

    def encode(self, name: str, tree: PyTree) -> SharedArray:
        """The flat vector of a `tree` of values, or a stack if they have leading axes. `name` is the argument's."""
        values = self._leaves(tree) if self.is_tree else tree
        known = [field["name"] for field in self.fields]
        if wrong := [key for key in values if key not in known] or [key for key in known if key not in values]:
            fault = "lacks" if wrong[0] in known else "has the unknown"
            raise ValueError(f"{name} {fault} variable {wrong[0]!r}: give each of {', '.join(known)}")
        parts = [_encode(f"{name}[{field['name']!r}]", field, values[field["name"]]) for field in self.fields]
        xp = jnp if is_traced(parts) else np
        stack = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(part, (*stack, part.shape[-1])) for part in parts], axis=-1)

    def _leaves(self, tree: PyTree) -> dict[str, object]:
        return {name_of(path): leaf for path, leaf in with_paths(tree, {field["name"] for field in self.fields})}

    def nested(self, values: dict[str, object]) -> PyTree:
        """What `by_name` gave, in the containers that the functions expect."""
        if self.template is not None:
            return self.template.filled(list(values.values()))
        return from_paths([field["path"] for field in self.fields], list(values.values())) if self.is_tree else values

    def _places(self) -> Iterator[tuple[Field, slice]]:
        end = 0
        for field in self.fields:
            start, end = end, end + math.prod(field["shape"])
            yield field, slice(start, end)


def value_shape(field: Field) -> list[int]:
    """That of a variable as the functions see it."""
    return list(_table(field["options"]).shape[1:]) if field["kind"] == "choice" else field["shape"]


def read_variables(variables: object, black_box: bool) -> tuple[Layout, Any, Any, np.ndarray]:
    """The layout, and the lower bounds, upper bounds and steps of the flat vector."""
    named, paths = _named(variables)
    fields, boxes = zip(*(_read(name, variable, black_box) for name, variable in named.items()), strict=True)
    for field, path in zip(fields, paths, strict=False):
        field["path"] = path
    lower, upper, steps = ((jnp if is_traced(parts) else np).concatenate(parts) for parts in zip(*boxes, strict=True))
    options = {name: list(v.options) for name, v in named.items() if black_box and isinstance(v, Choice)}
    template = Template.of(variables) if paths else None
    return Layout(json.dumps(fields), options, template), *read_bounds(lower, upper, steps)


def read_trees(lower: PyTree, upper: PyTree, steps: PyTree) -> tuple[Layout, SharedArray, SharedArray, np.ndarray]:
    """The same, from bounds of which at least one is a tree."""
    if lower is None or upper is None:
        raise TypeError("give both lower and upper, or give a tree of Real, Integer and Choice as variables=")
    lower, upper, steps = broadcast({"lower": lower, "upper": upper, "steps": 0.0 if steps is None else steps})

    def variable(low: PyTree, high: PyTree) -> object:
        return low if callable(low) else high if callable(high) else Real(low, high)

    variables = jax.tree.map(variable, lower, upper)
    layout, lower, upper, _ = read_variables(variables, False)
    steps = jax.tree.map(lambda own, step: own if callable(own) else step, variables, steps)
    return layout, *read_bounds(lower, upper, layout.encode("steps", steps), layout.labels())


def _named(variables: PyTree) -> tuple[Mapping[str, object], list[Path]]:
    """Each variable by its name, and their paths unless they came in one flat dict, whose order is then kept."""
    has_names = isinstance(variables, Mapping) and variables and all(isinstance(name, str) for name in variables)
    if has_names and (all(isinstance(v, Variable) for v in variables.values()) or not _holds_variables(variables)):
        return variables, []
    if not _holds_variables(variables) or isinstance(variables, Variable):
        raise TypeError(
            f"variables must be a dict, or any other pytree, of Real, Integer and Choice, not {variables!r:.80}"
        )
    paths, leaves = zip(*with_paths(variables), strict=True)
    names = list(map(name_of, paths))
    if len(set(names)) < len(names):
        raise ValueError(f"two variables have the name {max(names, key=names.count)!r}: rename a key that has a dot")
    return dict(zip(names, leaves, strict=True)), list(paths)


def _holds_variables(tree: PyTree) -> bool:
    return any(isinstance(leaf, Variable) for _, leaf in with_paths(tree))


def _read(name: str, variable: object, black_box: bool) -> tuple[Field, tuple[Any, Any, np.ndarray]]:
    if isinstance(variable, Choice):
        options = _read_options(name, variable.options, black_box)
        return {"name": name, "kind": "choice", "shape": [], "options": options}, read_bounds(0, len(options) - 1, 1)
    if not isinstance(variable, Real | Integer):
        raise TypeError(f"variable {name!r} must be a jcopt.Real, Integer or Choice, not {variable!r:.60}")
    ends = [as_numbers(f"the {end} bound of {name!r}", getattr(variable, end)) for end in ("lower", "upper")]
    shape = _read_shape(name, variable.shape, ends)
    lower, upper = ((jnp if is_traced(end) else np).broadcast_to(end, shape).ravel() for end in ends)
    field: Field = {
        "name": name,
        "kind": "integer" if isinstance(variable, Integer) else "real",
        "shape": shape,
    }
    lower, upper, steps = read_bounds(lower, upper, float(isinstance(variable, Integer)), _labels(name, shape))
    if isinstance(variable, Real) and variable.log:
        field["kind"], xp = "log", jnp if is_traced(lower, upper) else np
        if xp is np:
            if (lower <= 0).any():
                raise ValueError(f"variable {name!r} has log=True, so its lower bound must be above 0")
            field["ends"] = [end.reshape(shape).tolist() for end in (lower, upper)]
        lower, upper = xp.log(lower), xp.log(upper)
    return field, (lower, upper, steps)


def _read_shape(name: str, given: int | Sequence[int] | None, ends: list[Any]) -> list[int]:
    shapes = [end.shape for end in ends]
    if given is not None:
        given = tuple(whole_number(f"the shape of {name!r}", n, 1, MAX_VARIABLES) for n in np.atleast_1d(given))
    try:
        shape = np.broadcast_shapes(*shapes, given or ())
    except ValueError:
        shape = None
    if shape is None or given not in (None, shape):
        raise ValueError(f"the bounds of {name!r} have the shapes {shapes}, which do not fit {given or 'each other'}")
    whole_number(f"the size of {name!r}", math.prod(shape), 1, MAX_VARIABLES)
    return list(shape)


def _read_options(name: str, given: Sequence[object], black_box: bool) -> list[Any]:
    if isinstance(given, str | set | frozenset | Mapping) or not hasattr(given, "__len__") or not len(given):
        raise ValueError(f"variable {name!r} needs a list of one or more options, not {given!r:.60}")
    whole_number(f"the number of options of {name!r}", len(given), 1, MAX_VARIABLES)
    options = [str.__str__(option) if isinstance(option, str) else np.asarray(option).tolist() for option in given]
    if _table(options).dtype != object:
        return options
    if not black_box or not all(isinstance(option, str | int | float | None) for option in options):
        raise TypeError(
            f"the options of {name!r} must be numbers, or rows of numbers of one length; "
            "only a black box may also choose among strings and None"
        )
    return options


def _table(options: list[object]) -> np.ndarray:
    """The options as numbers if they all are, and else as objects."""
    try:
        if (table := np.array(options)).dtype.kind in "biuf":
            return table
    except ValueError:
        pass
    return np.fromiter(options, object)


def _labels(name: str, shape: list[int]) -> list[str]:
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(*shape)]


def _has_nan(part: object) -> bool:
    """A run that never started has no point."""
    return isinstance(part, np.ndarray) and bool(np.isnan(part).any())


def _choose(options: list[object], position: Any, whole: bool) -> Any:
    table = _table(options)
    if table.dtype == object or isinstance(position, np.ndarray):
        position = np.asarray(position)
        chosen = table[np.nan_to_num(position).astype(int)]
        if isinstance(chosen, np.generic):  # in the table, 1 has become 1.0 if another option is 0.5
            chosen = np.asarray(options[int(np.nan_to_num(position))])
        missing = np.isnan(position).reshape(position.shape + (1,) * (table.ndim - 1))
        return np.where(missing, None if table.dtype == object else np.nan, chosen) if missing.any() else chosen
    index = jnp.round(position).astype(int)
    if table.dtype.kind == "b" or len(table) == 1 or (whole and table.dtype.kind != "f"):
        return jnp.asarray(table)[index]
    # The second term is zero on the grid. It gives a refiner the slope towards the neighbouring options.
    slopes = np.nan_to_num(np.gradient(table.astype(float), axis=0), posinf=0, neginf=0)
    offset = (position - index.astype(position.dtype)).reshape(position.shape + (1,) * (table.ndim - 1))
    return jnp.asarray(table, position.dtype)[index] + offset * jnp.asarray(slopes, position.dtype)[index]


def _exponential(field: Field, logarithm: Any) -> Any:
    """exp, without the rounding that would take a bound's logarithm past the bound."""
    xp = np if isinstance(logarithm, np.ndarray) else jnp
    value = xp.exp(logarithm)
    if "ends" not in field:
        return value
    inside = xp.clip(value, *(np.broadcast_to(np.array(end, value.dtype), value.shape) for end in field["ends"]))
    return inside if xp is np else value + jax.lax.stop_gradient(inside - value)


def _encode(name: str, field: Field, value: object) -> Any:
    if field["kind"] == "choice":
        return _positions(name, field["options"], value)[..., None]
    value, shape = as_numbers(name, value), tuple(field["shape"])
    xp = jnp if is_traced(value) else np
    stack = value.shape[: max(0, value.ndim - len(shape))]
    if value.ndim and value.shape[len(stack) :] != shape:
        raise ValueError(f"{name} has shape {value.shape}, but the variable has shape {shape}")
    if xp is np and not (np.isfinite(value) & ((value > 0) | (field["kind"] != "log"))).all():
        raise ValueError(f"{name} must be finite" + (" and above 0" if field["kind"] == "log" else ""))
    flat = xp.broadcast_to(value, stack + shape).reshape(*stack, -1)
    return xp.log(flat) if field["kind"] == "log" else flat


def _positions(name: str, options: list[object], value: Any) -> Any:
    table = _table(options)
    rows = tuple(range(1 - table.ndim, 0))
    if is_traced(value):
        return jnp.abs(jnp.expand_dims(value, -table.ndim) - table).sum(axis=rows).argmin(axis=-1).astype(float)
    if exact := [place for place, option in enumerate(options) if type(option) is type(value) and option == value]:
        return np.asarray(exact[0], float)  # 1, 1.0 and True may all be options
    given = np.asarray(value, object if table.dtype == object else None)
    if given.ndim >= len(rows) and given.shape[given.ndim - len(rows) :] == table.shape[1:]:
        given = np.expand_dims(given, -table.ndim)
        matches = np.all(given == (table.astype(given.dtype) if given.dtype.kind == "f" else table), axis=rows)
        if matches.any(axis=-1).all():
            return np.asarray(matches.argmax(axis=-1), float)
    raise ValueError(f"{name} is {value!r:.60}, which is not among the options {options!r:.200}")
