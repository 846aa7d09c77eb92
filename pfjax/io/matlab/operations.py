"""MATLAB's operators and functions on two-dimensional arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pfjax.io.matlab.limits import REMEDY, Budget, ScriptError

# A matrix (float or bool), a cell array (object), a text or a struct.
Value = np.ndarray | str | dict[str, Any]

_BINARY: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}
_UNARY: dict[str, np.ufunc] = {"+": np.positive, "-": np.negative, "~": np.logical_not}
_CONSTANTS = {
    "pi": np.pi,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "true": True,
    "false": False,
}


def _find(x: np.ndarray) -> np.ndarray:
    found = np.flatnonzero(x.T) + 1.0
    return found[None] if len(x) == 1 else found[:, None]


_ONE_ARGUMENT: dict[str, Callable[[np.ndarray], Any]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "find": _find,
    "sum": lambda x: x.sum(axis=0 if len(x) > 1 or x.shape[1] > 1 > len(x) else None),
    "length": lambda x: float(max(x.shape) if x.size else 0),
}
_FILLS = {"zeros": 0.0, "ones": 1.0}


def numbers(value: Value) -> np.ndarray:
    """`value` as a matrix of floats."""
    if not isinstance(value, np.ndarray) or value.dtype == object:
        raise ScriptError("a number is needed here, not a text, cell array or struct. Correct it.")
    return value.astype(float, copy=False)


def scalar(value: Value) -> float:
    """`value` as one finite number."""
    matrix = numbers(value)
    if matrix.size != 1 or not np.isfinite(matrix).all():
        raise ScriptError("a size or the bound of a range must be one finite number. Correct it.")
    return float(matrix.item())


def dimensions(shape: tuple[int, ...]) -> str:
    """A shape as MATLAB prints it."""
    return "x".join(map(str, shape))


def unary(operator: str, value: Value, budget: Budget) -> np.ndarray:
    """A sign, a negation or a transpose."""
    if operator.endswith("'"):
        return (value if isinstance(value, np.ndarray) else numbers(value)).T
    budget.spend(numbers(value).size)
    return np.asarray(_UNARY[operator](numbers(value)))


def binary(operator: str, left: Value, right: Value, budget: Budget) -> np.ndarray:
    """An operator applied entry by entry. Matrix algebra is refused."""
    a, b = numbers(left), numbers(right)
    is_outer_product = a.shape[1] == b.shape[0] == 1
    is_algebra = {
        "*": a.size != 1 and b.size != 1 and not is_outer_product,
        "/": b.size != 1,
        "^": a.size != 1 or b.size != 1,
    }
    if is_algebra.get(operator):
        raise ScriptError(f"matrix {operator} is not evaluated. Entry by entry, it is .{operator}")
    try:
        budget.spend(*np.broadcast_shapes(a.shape, b.shape))
    except ValueError:
        sizes = f"{dimensions(a.shape)} and {dimensions(b.shape)}"
        raise ScriptError(f"{operator} is given sizes {sizes}. Make them agree.") from None
    result = np.asarray(_BINARY[operator.removeprefix(".")](a, b))
    return _real(operator, result, a + b) if operator.endswith("^") else result


def number_range(start: float, step: float, stop: float, budget: Budget) -> np.ndarray:
    """`start:step:stop`."""
    count = max(np.floor((stop - start) / step + 1e-10) + 1, 0) if step else 0
    budget.spend(count)
    return start + step * np.arange(count, dtype=float)[None]


def call(name: str, arguments: list[Value], budget: Budget) -> np.ndarray:
    """A constant, or one of a few functions without side effects."""
    match arguments:
        case [] if name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        case [argument] if name in _ONE_ARGUMENT:
            x = numbers(argument)
            budget.spend(*x.shape)
            result = np.atleast_2d(_ONE_ARGUMENT[name](x))
            return _real(name, result, x) if name in ("sqrt", "log", "asin", "acos") else result
        case [np.ndarray() as table, axis] if name == "size" and scalar(axis) in (1, 2):
            return np.array([[table.shape[int(scalar(axis)) - 1]]], float)
        case [rows, columns] if name in _FILLS:
            shape = max(scalar(rows), 0), max(scalar(columns), 0)
            budget.spend(*shape)
            return np.full((int(shape[0]), int(shape[1])), _FILLS[name])
    raise ScriptError(f"`{name:.60}` is not defined, or not a call that pfjax evaluates. {REMEDY}")


def _real(name: str, result: np.ndarray, given: np.ndarray) -> np.ndarray:
    if (np.isnan(result) & ~np.isnan(given)).any():
        raise ScriptError(f"{name} gives a complex number here. Check its argument.")
    return result
