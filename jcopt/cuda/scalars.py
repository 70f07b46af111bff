"""C for types, literals and each elementwise operation. The functions that it names are CUDA's, or in `prelude.h`."""

from collections.abc import Sequence

import numpy as np
from jax import lax
from numpy.typing import ArrayLike

TYPES = {"bool": "bool", "float32": "float", "float64": "double"}
TYPES |= {f"int{bits}": f"i{bits}" for bits in (8, 16, 32, 64)} | {
    f"uint{bits}": f"u{bits}" for bits in (8, 16, 32, 64)
}
PARAMETERS = "y", "rounding_method"

# In a template, {T} is the result's type and {U} an unsigned type that holds it, in which overflow wraps round.
ANY_TYPE = {"lt": "{0} < {1}", "le": "{0} <= {1}", "gt": "{0} > {1}", "ge": "{0} >= {1}"}
ANY_TYPE |= {"eq": "{0} == {1}", "ne": "{0} != {1}", "and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}"}
ANY_TYPE |= {"max": "greater({0}, {1})", "min": "lesser({0}, {1})", "clamp": "lesser(greater({1}, {0}), {2})"}
ANY_TYPE |= {"sign": "sign_of({0})", "bitcast": "bits_as<{T}>({0})", "copy": "{0}"}
ANY_TYPE |= {"lt_to": "ordinal({0}) < ordinal({1})", "le_to": "ordinal({0}) <= ordinal({1})"}
ANY_TYPE |= {"eq_to": "ordinal({0}) == ordinal({1})"}

LIBRARY = "sqrt rsqrt cbrt exp exp2 expm1 log log2 log1p floor ceil erf erfc lgamma"
LIBRARY += " sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
FLOATS = {name: name + "({0})" for name in LIBRARY.split()}
FLOATS |= {"add": "{0} + {1}", "sub": "{0} - {1}", "mul": "({T}){0} * {1}", "div": "{0} / {1}", "rem": "fmod({0}, {1})"}
FLOATS |= {"neg": "-{0}", "abs": "fabs({0})", "square": "{0} * {0}", "one_minus_square": "(1 - {0}) * (1 + {0})"}
FLOATS |= {"pow": "pow({0}, ({T}){1})", "atan2": "atan2({0}, {1})", "nextafter": "nextafter({0}, {1})"}
FLOATS |= {"logistic": "1 / (1 + exp(-{0}))", "erf_inv": "inverse_erf({0})", "is_finite": "isfinite({0})"}

INTEGERS = {"add": "({U}){0} + ({U}){1}", "sub": "({U}){0} - ({U}){1}", "mul": "({U}){0} * ({U}){1}"}
INTEGERS |= {"neg": "-({U}){0}", "abs": "{0} < 0 ? -({U}){0} : {0}", "square": "({U}){0} * ({U}){0}", "not": "~{0}"}
INTEGERS |= {"div": "quotient({0}, {1})", "rem": "remainder_of({0}, {1})", "threefry": "threefry({0}, {1})"}
INTEGERS |= {name: name + "({0}, {1})" for name in ("shift_left", "shift_right_logical", "shift_right_arithmetic")}
INTEGERS |= {"population_count": "ones_in({0})", "clz": "leading_zeros({0})"}

BOOLEANS = {"add": "{0} | {1}", "mul": "{0} & {1}", "not": "!{0}"}
TEMPLATES = {"f": ANY_TYPE | FLOATS, "i": ANY_TYPE | INTEGERS, "u": ANY_TYPE | INTEGERS, "b": ANY_TYPE | BOOLEANS}
OPERATIONS = {*ANY_TYPE, *FLOATS, *INTEGERS, "convert", "select_n", "integer_pow", "round"}


def c_type(dtype: np.dtype) -> str:
    return TYPES[dtype.name]


def literal(value: ArrayLike, dtype: np.dtype) -> str:
    number = np.array(value, dtype)
    if dtype.kind != "f":
        return f"(({c_type(dtype)}){int(number) % 2**64}ULL)"
    if np.isfinite(number):
        return f"(({c_type(dtype)}){float(number).hex()})"
    bits = np.dtype(f"u{dtype.itemsize}")  # NVRTC has no literal for inf or NaN
    return f"bits_as<{c_type(dtype)}>({literal(number.view(bits), bits)})"


def neutral(by: str, dtype: np.dtype) -> float:
    """Where a reduction starts."""
    if dtype.kind in "fb":
        least, greatest = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
    else:
        least, greatest = np.iinfo(dtype).min, np.iinfo(dtype).max
    return {"max": least, "min": greatest, "mul": 1, "and": -1 if dtype.kind == "i" else greatest}.get(by, 0)


def expression(op: str, operands: Sequence[str], given: np.dtype, result: np.dtype, **params: int) -> str:
    """`given` is the type of the first operand. The expression is to be assigned to a variable of the `result`'s."""
    first = operands[0]
    if op == "select_n":
        choices = [f"{first} <= {place} ? {case} : " for place, case in enumerate(operands[1:-1])]
        return f"{first} ? {operands[2]} : {operands[1]}" if given.kind == "b" else "".join(choices) + operands[-1]
    if op == "convert":
        truncates = given.kind == "f" and result.kind in "iu"
        return f"truncated<{c_type(result)}>({first})" if truncates else f"({c_type(result)}){first}"
    if op == "round":
        return f"{'rint' if params['rounding_method'] == lax.RoundingMethod.TO_NEAREST_EVEN else 'round'}({first})"
    wrapping = "u64" if result.itemsize == 8 else "u32"
    if op == "integer_pow":
        power = f"power<{abs(params['y'])}>({first if given.kind == 'f' else f'({wrapping}){first}'})"
        return power if params["y"] >= 0 else f"1 / {power}"
    kind = result.kind if op == "mul" else given.kind
    return TEMPLATES[kind][op].format(*operands, T=c_type(result), U=wrapping)
