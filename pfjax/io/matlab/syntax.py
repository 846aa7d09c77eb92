"""The syntax tree. Chains are flat lists, so that only brackets and signs make it deeper."""

from typing import NamedTuple

from pfjax.io.matlab.plain_rows import Rows


class Reference(NamedTuple):
    """`a.b.c`, with optional subscripts or arguments. None stands for a bare colon."""

    path: tuple[str, ...]
    arguments: "list[Expression | None] | None"
    line: int


class Unary(NamedTuple):
    operator: str
    operand: "Expression"


class Chain(NamedTuple):
    """Operators of one precedence, applied from the left. A transpose has no operand."""

    first: "Expression"
    rest: "list[tuple[str, Expression | None]]"


class Range(NamedTuple):
    start: "Expression"
    step: "Expression"
    stop: "Expression"


class Row(NamedTuple):
    cells: "list[Expression]"
    line: int


class TableLiteral(NamedTuple):
    """`[...]`, or `{...}` for a cell array."""

    rows: list[Row | Rows]
    is_cell_array: bool


Expression = float | str | Reference | Unary | Chain | Range | TableLiteral


class Assign(NamedTuple):
    target: Reference
    value: Expression
    line: int


class Call(NamedTuple):
    """`[a, b] = function`, or `function` alone."""

    outputs: list[str]
    function: str
    line: int


class If(NamedTuple):
    branches: "list[tuple[Expression, list[Statement]]]"
    line: int


class Return(NamedTuple):
    line: int


Statement = Assign | Call | If | Return


class Script(NamedTuple):
    outputs: list[str]  # of the `function` line, if there is one
    body: list[Statement]
