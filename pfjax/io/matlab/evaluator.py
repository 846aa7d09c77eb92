"""Running a syntax tree's statements in order, to a set of variables."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pfjax.io.matlab import operations, subscripts, syntax
from pfjax.io.matlab.limits import MAX_NESTING, REMEDY, Budget, ScriptError
from pfjax.io.matlab.operations import Value
from pfjax.io.matlab.parser import parse
from pfjax.io.matlab.plain_rows import Rows

FieldPath = tuple[str, ...]
Definitions = Mapping[str, Mapping[str, int]]

_OBJECT_COST = 200  # making any value takes about as long as computing this many entries


class Workspace(NamedTuple):
    """What a script leaves behind."""

    outputs: list[str]  # the variables that its function returns
    variables: dict[str, Any]
    lines: dict[FieldPath, np.ndarray]  # where each row of a table, or any other value, was set


def evaluate(text: str, definitions: Definitions) -> Workspace:
    """Evaluate a script, or raise `ScriptError`.

    `definitions` gives the functions that define constants. `[a, b] = name` takes them by
    position, and `name` alone defines them all.
    """
    script = parse(text)
    evaluator = _Evaluator(definitions)
    with np.errstate(all="ignore"):  # 1/0 is Inf, as in MATLAB
        evaluator.run(script.body)
    return Workspace(script.outputs, evaluator.variables, evaluator.lines)


class _Evaluator:
    def __init__(self, definitions: Definitions) -> None:
        self.definitions = definitions
        self.variables: dict[str, Any] = {}
        self.lines: dict[FieldPath, np.ndarray] = {}
        self.budget = Budget()
        self.ends: list[int] = []  # what `end` means in each open subscript

    def run(self, body: list[syntax.Statement]) -> bool:
        """Run statements, and say whether one of them was `return`."""
        for statement in body:
            try:
                match statement:
                    case syntax.Return():
                        return True
                    case syntax.If(branches):
                        if self.run(next((b for test, b in branches if self.holds(test)), [])):
                            return True
                    case syntax.Call(outputs, function):
                        self.define(outputs, function)
                    case syntax.Assign(target, expression) if target.arguments is None:
                        self.assign(target, expression)
                    case syntax.Assign(target, expression):
                        self.assign_part(target, expression)
            except ScriptError as error:
                error.line = error.line or statement.line
                raise
        return False

    def holds(self, condition: syntax.Expression) -> bool:
        truth = operations.numbers(self.value(condition))
        self.budget.spend(truth.size)
        return bool(truth.size and truth.all())

    def define(self, outputs: list[str], function: str) -> None:
        if (constants := self.definitions.get(function)) is None:
            raise ScriptError(f"`{function:.60}` is not a statement that is evaluated. {REMEDY}")
        if len(outputs) > len(constants):
            raise ScriptError(f"{function} gives only {len(constants)} values. Ask for fewer.")
        self.budget.spend(len(constants), _OBJECT_COST)
        for name, number in zip(outputs or constants, constants.values(), strict=False):
            self.variables[name] = np.array([[number]], float)

    def assign(self, target: syntax.Reference, expression: syntax.Expression) -> None:
        value: Value
        if isinstance(expression, syntax.TableLiteral):
            value, lines = self.table(expression)
        else:
            value = self.copy(self.value(expression), len(target.path))
            lines = np.full(len(value) if isinstance(value, np.ndarray) else 1, target.line)
            if len(self.lines.get(target.path, ())) == len(lines) > 1:  # a table, rescaled
                lines = self.lines[target.path]
        self.store(target, value, lines)

    def assign_part(self, target: syntax.Reference, expression: syntax.Expression) -> None:
        array = self.lookup(target.path)
        if not isinstance(array, np.ndarray):
            name = ".".join(target.path)
            raise ScriptError(f"`{name:.60}` is not a table. Check its spelling, or set it first.")
        where = self.subscripts(array, target)
        lines = self.lines.get(target.path, np.zeros(0, int))
        if len(lines) != len(array):  # it is empty, or came inside a copied struct
            lines = np.full(len(array), target.line)
        if isinstance(expression, syntax.TableLiteral) and not expression.rows:
            array, remaining = subscripts.delete(array, where, self.budget)
            lines = lines[remaining]
        else:
            array = subscripts.assign(array, where, self.value(expression), self.budget)
            if len(array) > len(lines):
                lines = np.append(lines, np.full(len(array) - len(lines), target.line))
        self.store(target, array, lines)

    def store(self, target: syntax.Reference, value: Value, lines: np.ndarray) -> None:
        struct, path = self.variables, target.path
        for depth, name in enumerate(path[:-1], 1):
            self.lines.setdefault(path[:depth], np.array([target.line]))
            struct = struct.setdefault(name, {})
            if not isinstance(struct, dict):
                raise ScriptError(f"`{name:.60}` is not a struct, so it has no fields. Rename it.")
        struct[path[-1]] = value
        self.lines[path] = lines if len(lines) else np.array([target.line])

    def lookup(self, path: FieldPath) -> Any:
        found: Any = self.variables
        for name in path:
            found = found.get(name) if isinstance(found, dict) else None
        return found

    def copy(self, value: Value, depth: int) -> Value:
        """Variables share nothing, so that a part of one can be set in place."""
        if depth > MAX_NESTING:
            raise ScriptError(f"structs nest over {MAX_NESTING} deep. Simplify them.")
        self.budget.spend(_OBJECT_COST + (value.size if isinstance(value, np.ndarray) else 0))
        if isinstance(value, dict):
            return {name: self.copy(field, depth + 1) for name, field in value.items()}
        return value if isinstance(value, str) else value.copy()

    def value(self, expression: syntax.Expression) -> Value:
        match expression:
            case float():
                return np.array([[expression]])
            case str():
                return expression
            case syntax.Reference():
                return self.reference(expression)
            case syntax.Unary(operator, operand):
                return operations.unary(operator, self.value(operand), self.budget)
            case syntax.Range():
                start, step, stop = (operations.scalar(self.value(part)) for part in expression)
                return operations.number_range(start, step, stop, self.budget)
            case syntax.TableLiteral():
                return self.table(expression).entries
        result = self.value(expression.first)
        for operator, right in expression.rest:
            if right is None:
                result = operations.unary(operator, result, self.budget)
            else:
                result = operations.binary(operator, result, self.value(right), self.budget)
        return result

    def reference(self, reference: syntax.Reference) -> Value:
        name = ".".join(reference.path)
        if name == "end" and self.ends:
            return np.array([[self.ends[-1]]], float)
        found: Value | None = self.lookup(reference.path)
        if found is None:
            arguments = [":" if a is None else self.value(a) for a in reference.arguments or []]
            return operations.call(name, arguments, self.budget)
        if reference.arguments is None:
            return found
        if not isinstance(found, np.ndarray):
            raise ScriptError(f"`{name:.60}` is not a table, so it takes no subscripts. {REMEDY}")
        return subscripts.select(found, self.subscripts(found, reference), self.budget)

    def subscripts(self, array: np.ndarray, reference: syntax.Reference) -> list[Value | None]:
        arguments, values = reference.arguments or [], []
        for axis, argument in enumerate(arguments):
            self.ends.append(array.shape[axis] if len(arguments) == 2 else array.size)
            values.append(None if argument is None else self.value(argument))
            self.ends.pop()
        return values

    def table(self, literal: syntax.TableLiteral) -> Rows:
        parts = [
            row if isinstance(row, Rows) else self.row(row, literal.is_cell_array)
            for row in literal.rows
        ]
        if not (parts := [part for part in parts if part.entries.size]):
            return Rows(np.zeros((0, 0), object if literal.is_cell_array else float), np.zeros(0))
        widths: Counter[int] = Counter()
        for entries, _ in parts:
            widths[entries.shape[1]] += len(entries)
        usual = widths.most_common(1)[0][0]
        for entries, lines in parts:
            if entries.shape[1] != usual:
                raise ScriptError(
                    f"this row has {entries.shape[1]} entries, but others have {usual}. "
                    "Look for a missing or extra number, or a decimal comma.",
                    int(lines[0]),
                )
        self.budget.spend(widths.total(), usual)
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))

    def row(self, row: syntax.Row, is_cell_array: bool) -> Rows:
        try:
            values = [self.value(cell) for cell in row.cells]
            entries = _cells(values) if is_cell_array else _side_by_side(values, self.budget)
        except ScriptError as error:
            error.line = error.line or row.line
            raise
        return Rows(entries, np.full(len(entries), row.line))


def _cells(values: list[Value]) -> np.ndarray:
    cells = np.empty((1, len(values)), object)
    for column, value in enumerate(values):
        if not isinstance(value, str) and operations.numbers(value).size != 1:
            raise ScriptError("a cell may hold one text or one number. Remove the others.")
        cells[0, column] = value if isinstance(value, str) else operations.numbers(value).item()
    return cells


def _side_by_side(values: list[Value], budget: Budget) -> np.ndarray:
    arrays = [v if isinstance(v, np.ndarray) else operations.numbers(v) for v in values]
    if not (arrays := [array for array in arrays if array.size]):
        return np.zeros((0, 0))
    if len({len(array) for array in arrays}) > 1:
        raise ScriptError("tables set side by side differ in height. Make them agree.")
    budget.spend(sum(array.size for array in arrays))
    return np.concatenate(arrays, axis=1)
