"""Reading, setting and deleting parts of an array, by MATLAB's rules. None is a bare colon."""

import numpy as np

from pfjax.io.matlab.limits import MAX_ARRAY, Budget, ScriptError
from pfjax.io.matlab.operations import Value, dimensions, numbers

Subscripts = list[Value | None]


def select(array: np.ndarray, subscripts: Subscripts, budget: Budget) -> np.ndarray:
    """`array(subscripts)`."""
    if len(subscripts) == 1 and subscripts[0] is None:
        budget.spend(array.size)
        return array.reshape(-1, 1, order="F")
    rows, columns = _positions(array, subscripts, budget)
    _check_inside(array, rows, columns)
    budget.spend(len(rows), len(columns))
    return array[np.ix_(rows, columns)]


def assign(array: np.ndarray, subscripts: Subscripts, value: Value, budget: Budget) -> np.ndarray:
    """`array(subscripts) = value`, in place unless the array has to grow."""
    is_cells = isinstance(value, np.ndarray) and value.dtype == array.dtype == object
    if array.dtype == object and not is_cells:
        raise ScriptError("only cells can be put in a cell array. Put the value in { }.")
    entries = np.asarray(value) if is_cells else numbers(value)
    if array.shape == (0, 0) and len(subscripts) == 2:  # a colon takes its length from the value
        lengths = [n if s is None else 0 for s, n in zip(subscripts, entries.shape, strict=True)]
        array = np.zeros(lengths, array.dtype)
    rows, columns = _positions(array, subscripts, budget)
    place = len(rows), len(columns)
    budget.spend(*place)
    if entries.size != 1:
        if [n for n in entries.shape if n != 1] != [n for n in place if n != 1]:
            sizes = f"{dimensions(entries.shape)} values do not fit {dimensions(place)} places"
            raise ScriptError(f"{sizes}. Make the two sides agree.")
        entries = entries.reshape(place)
    shape = tuple(map(max, array.shape, _reach(rows, columns)))
    if shape != array.shape or array.dtype == bool:
        budget.spend(*shape)
        grown = np.full(shape, "", object) if is_cells else np.zeros(shape)
        grown[: array.shape[0], : array.shape[1]] = array
        array = grown
    array[np.ix_(rows, columns)] = entries
    return array


def delete(
    array: np.ndarray, subscripts: Subscripts, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """`array(subscripts) = []`, and which of the rows remain."""
    rows, columns = _positions(array, subscripts, budget)
    _check_inside(array, rows, columns)
    budget.spend(*array.shape)
    every_row = np.arange(len(array))
    if len(np.unique(columns)) == array.shape[1]:
        return np.delete(array, rows, axis=0), np.delete(every_row, rows)
    if len(np.unique(rows)) == len(array):
        return np.delete(array, columns, axis=1), every_row
    raise ScriptError("only whole rows or columns can be deleted. Use a colon, as in (3, :).")


def _positions(
    array: np.ndarray, subscripts: Subscripts, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    if len(subscripts) == 1 and 1 in array.shape:
        subscripts = [None, *subscripts] if len(array) == 1 else [*subscripts, None]
    if len(subscripts) != 2:
        raise ScriptError("a table takes two subscripts. Give a row and a column.")
    rows, columns = map(_along, subscripts, array.shape, (budget, budget))
    return rows, columns


def _along(subscript: Value | None, length: int, budget: Budget) -> np.ndarray:
    if subscript is None:
        budget.spend(length)
        return np.arange(length)
    given = numbers(subscript).ravel(order="F")
    budget.spend(given.size)
    if np.asarray(subscript).dtype == bool:
        return np.flatnonzero(given)
    for bad in given[(given < 1) | (given > MAX_ARRAY) | (given != np.floor(given))][:1]:
        raise ScriptError(f"{bad:g} is not a subscript. Use whole numbers, 1 to {MAX_ARRAY:,}.")
    return given.astype(int) - 1


def _reach(rows: np.ndarray, columns: np.ndarray) -> tuple[int, int]:
    return int(rows.max(initial=-1)) + 1, int(columns.max(initial=-1)) + 1


def _check_inside(array: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    for axis, reach, length in zip(
        ("row", "column"), _reach(rows, columns), array.shape, strict=True
    ):
        if reach > length:
            raise ScriptError(
                f"there is no {axis} {reach} in a {dimensions(array.shape)} table. "
                "Subscripts are positions, not bus numbers."
            )
