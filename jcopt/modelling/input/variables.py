"""Named variables, and the flat vector in which solvers search for them."""

import dataclasses
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jcopt.modelling.input import catalogues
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
    """A whole number from `lower` to `upper`, both included, or an array of that `shape`.

    If it is `relaxable`, the functions accept fractions too. The answer is still whole.
    """

    lower: ArrayLike
    upper: ArrayLike
    _: dataclasses.KW_ONLY
    shape: int | Sequence[int] | None = None
    relaxable: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of a catalogue of numbers, or of equally long rows of them. A black box may also choose among strings.

    With a `shape` it is an array of such choices. If it is `relaxable`, the functions accept values between the
    options. The answer is still in the catalogue.
    """

    options: Sequence[object]
    shape: int | Sequence[int] | None = None
    relaxable: bool = False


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
        for field, place in self.places():
            part = x[:, place]
            if field["kind"] == "integer" and not field.get("relaxable"):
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
        for field, place in self.places():
            part = x[..., place].reshape((*x.shape[:-1], *field["shape"]))
            if _is_between(field, part):
                part = catalogues.blend(field["options"], part) if field["kind"] == "choice" else part
            elif field["kind"] == "choice":
                part = catalogues.choose(field["options"], part, whole)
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
        for field, place in self.places():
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

    def where(self, holds: Callable[[Field], bool]) -> np.ndarray:
        """For each entry of the flat vector, whether something `holds` of its variable."""
        return np.repeat([holds(field) for field in self.fields], [math.prod(field["shape"]) for field in self.fields])

    def places(self) -> Iterator[tuple[Field, slice]]:
        """Each variable, and its part of the flat vector."""
        end = 0
        for field in self.fields:
            start, end = end, end + math.prod(field["shape"])
            yield field, slice(start, end)


def value_shape(field: Field) -> list[int]:
    """That of a variable as the functions see it."""
    row = catalogues.as_table(field["options"]).shape[1:] if field["kind"] == "choice" else ()
    return [*field["shape"], *row]


def read_variables(variables: object, black_box: bool) -> tuple[Layout, Any, Any, np.ndarray]:
    """The layout, and the lower bounds, upper bounds and steps of the flat vector."""
    named, paths = _named(variables)
    fields, boxes = zip(*(_read(name, variable, black_box) for name, variable in named.items()), strict=True)
    for field, path in zip(fields, paths, strict=False):
        field["path"] = path
    lower, upper, steps = ((jnp if is_traced(parts) else np).concatenate(parts) for parts in zip(*boxes, strict=True))
    choices = {name: v for name, v in named.items() if black_box and isinstance(v, Choice) and not v.relaxable}
    options = {name: list(choice.options) for name, choice in choices.items()}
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
        return _read_choice(name, variable, black_box)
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
    if isinstance(variable, Integer) and _is_relaxable(name, variable):
        field["relaxable"] = True
    return field, (lower, upper, steps)


def _read_choice(name: str, choice: Choice, black_box: bool) -> tuple[Field, tuple[Any, Any, np.ndarray]]:
    options, shape = catalogues.read_options(name, choice.options, black_box), _read_shape(name, choice.shape, [])
    field: Field = {"name": name, "kind": "choice", "shape": shape, "options": options}
    if _is_relaxable(name, choice) and len(options) > 1:
        field |= {"options": catalogues.in_rising_order(name, options), "relaxable": True}
    return field, read_bounds(np.zeros(math.prod(shape)), len(options) - 1, 1)


def _is_relaxable(name: str, variable: Integer | Choice) -> bool:
    if not isinstance(variable.relaxable, bool | np.bool_):
        raise TypeError(f"relaxable must be True or False, but that of {name!r} is {variable.relaxable!r:.60}")
    return bool(variable.relaxable)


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


def _labels(name: str, shape: list[int]) -> list[str]:
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(*shape)]


def _has_nan(part: object) -> bool:
    """A run that never started has no point."""
    return isinstance(part, np.ndarray) and bool(np.isnan(part).any())


def _is_between(field: Field, part: SharedArray) -> bool:
    """Whether a relaxable variable may be off its grid. Compiled code has to allow for that."""
    return field.get("relaxable", False) and not (isinstance(part, np.ndarray) and (part == np.round(part)).all())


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
        value = catalogues.positions_of(name, field["options"], value, field.get("relaxable", False))
    value, shape = as_numbers(name, value), tuple(field["shape"])
    xp = jnp if is_traced(value) else np
    stack = value.shape[: max(0, value.ndim - len(shape))]
    if value.ndim and value.shape[len(stack) :] != shape:
        raise ValueError(f"{name} has shape {value.shape}, but the variable has shape {shape}")
    if xp is np and not (np.isfinite(value) & ((value > 0) | (field["kind"] != "log"))).all():
        raise ValueError(f"{name} must be finite" + (" and above 0" if field["kind"] == "log" else ""))
    flat = xp.broadcast_to(value, stack + shape).reshape(*stack, -1)
    return xp.log(flat) if field["kind"] == "log" else flat
