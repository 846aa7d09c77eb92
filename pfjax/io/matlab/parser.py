"""Tokens to a syntax tree, by recursive descent."""

import contextlib
from collections.abc import Iterator

from pfjax.io.matlab import syntax
from pfjax.io.matlab.limits import MAX_NESTING, REMEDY, ScriptError
from pfjax.io.matlab.plain_rows import Rows
from pfjax.io.matlab.syntax import Expression, Statement
from pfjax.io.matlab.tokens import Token, tokenize

_LOOSEST_FIRST = ("||", "&&", "|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./", "^ .^ ' .'")
_PRECEDENCE = {symbol: rank for rank, row in enumerate(_LOOSEST_FIRST) for symbol in row.split()}
_POWER = _PRECEDENCE["^"]
_SIGNS = ("+", "-", "~")
_SEPARATORS = (";", ",", "newline")
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "function")
_REFUSED = ("for", "parfor", "while", "switch", "try", "global", "persistent", "classdef")


def parse(text: str) -> syntax.Script:
    """The first function of a file, or the whole of a script."""
    return _Parser(text).script()


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = tokenize(text)
        self.token = next(self.tokens)
        self.depth = 0

    def take(self) -> Token:
        taken, self.token = self.token, next(self.tokens, self.token)
        return taken

    def accept(self, *kinds: str) -> bool:
        if found := self.token.kind in kinds:
            self.take()
        return found

    def expect(self, kind: str) -> Token:
        if self.token.kind != kind:
            raise self.unexpected("a name" if kind == "name" else repr(kind))
        return self.take()

    def at_word(self, *words: str) -> bool:
        return self.token.kind == "name" and self.token.value in words

    def skip_separators(self) -> None:
        while self.accept(*_SEPARATORS):
            pass

    def unexpected(self, wanted: str) -> ScriptError:
        kind, value, line = self.token
        if kind == "eof":
            return ScriptError(f"the file ends where {wanted} is due. Is it cut short?", line)
        found = {"newline": "the end of the line", "rows": "a table"}.get(kind, f"{value!r:.40}")
        return ScriptError(f"expected {wanted} but found {found}. Correct the statement.", line)

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ScriptError(f"this nests over {MAX_NESTING} deep. Simplify it.", self.token.line)
        yield
        self.depth -= 1

    def script(self) -> syntax.Script:
        self.skip_separators()
        is_function = self.at_word("function")
        outputs = self.function_line() if is_function else []
        body = self.block()
        if is_function and self.at_word("end", "endfunction"):
            self.take()
            self.skip_separators()
        # Further functions count only if called, and a call is refused.
        if self.token.kind != "eof" and not (is_function and self.at_word("function")):
            raise self.unexpected("the end of the file")
        return syntax.Script(outputs, body)

    def function_line(self) -> list[str]:
        self.take()
        outputs = self.names("]") if self.accept("[") else [self.expect("name").value]
        self.expect("=")
        # MATLAB goes by the file's name, so people leave anything here, such as `my-case`.
        while not self.accept(*_SEPARATORS, "eof"):
            if self.accept("("):
                self.names(")")
                break
            self.take()
        return outputs

    def names(self, closing: str) -> list[str]:
        names = []
        while not self.accept(closing):
            names.append("~" if self.accept("~") else self.expect("name").value)
            self.accept(",")
        return names

    def block(self) -> list[Statement]:
        body = []
        self.skip_separators()
        while self.token.kind != "eof" and not self.at_word(*_BLOCK_ENDS):
            body.append(self.statement())
            if self.token.kind not in (*_SEPARATORS, "eof") and not self.at_word(*_BLOCK_ENDS):
                raise self.unexpected("';' or a new line")
            self.skip_separators()
        return body

    def statement(self) -> Statement:
        line = self.token.line
        if self.at_word(*_REFUSED):
            raise ScriptError(f"`{self.token.value}` is not evaluated. {REMEDY}", line)
        if self.at_word("if"):
            with self.nested():
                return self.conditional()
        if self.at_word("return"):
            return syntax.Return(self.take().line)
        if self.accept("["):
            outputs = self.names("]")
            self.expect("=")
            return syntax.Call(outputs, ".".join(self.reference().path), line)
        if self.token.kind != "name":
            raise self.unexpected("a statement such as `mpc.bus = [`")
        target = self.reference()
        if self.accept("="):
            return syntax.Assign(target, self.expression(), line)
        if self.token.kind == "eof" and len(target.path) > 1:
            raise self.unexpected("'='")
        return syntax.Call([], ".".join(target.path), line)

    def conditional(self) -> syntax.If:
        line = self.token.line
        branches: list[tuple[Expression, list[Statement]]] = []
        while not branches or self.at_word("elseif"):
            self.take()
            branches.append((self.expression(), self.block()))
        if self.at_word("else"):
            self.take()
            branches.append((1.0, self.block()))
        if not self.at_word("end", "endif"):
            raise self.unexpected(f"the `end` of the `if` on line {line}")
        self.take()
        return syntax.If(branches, line)

    def expression(self, loosest: int = 0) -> Expression:
        with self.nested():
            if self.token.kind in _SIGNS:
                left: Expression = syntax.Unary(self.take().kind, self.expression(_POWER))
            else:
                left = self.operand()
            while (rank := _PRECEDENCE.get(self.token.kind, -1)) >= loosest:
                left = self.range(left) if self.token.kind == ":" else self.chain(left, rank)
            return left

    def chain(self, first: Expression, rank: int) -> syntax.Chain:
        rest: list[tuple[str, Expression | None]] = []
        while _PRECEDENCE.get(self.token.kind) == rank:
            operator = self.take().kind
            if operator.endswith("'"):
                rest.append((operator, None))
            elif rank == _POWER and self.token.kind in _SIGNS:  # 2^-1^2 is (2^-1)^2
                rest.append((operator, syntax.Unary(self.take().kind, self.operand())))
            else:
                rest.append((operator, self.expression(rank + 1)))
        return syntax.Chain(first, rest)

    def range(self, start: Expression) -> syntax.Range:
        bounds: list[Expression] = [1.0]
        while self.token.kind == ":":
            if len(bounds) == 3:
                raise self.unexpected("the end of the range")
            self.take()
            bounds.append(self.expression(_PRECEDENCE[":"] + 1))
        return syntax.Range(start, *bounds[-2:])

    def operand(self) -> Expression:
        kind = self.token.kind
        if kind in ("number", "text"):
            literal: float | str = self.take().value
            return literal
        if kind == "name":
            return self.reference()
        if kind in ("[", "{"):
            return self.table()
        if not self.accept("("):
            raise self.unexpected("a value")
        inner = self.expression()
        self.expect(")")
        return inner

    def reference(self) -> syntax.Reference:
        line, path = self.token.line, [self.expect("name").value]
        while self.accept("."):
            path.append(self.expect("name").value)
        if len(path) > MAX_NESTING or self.token.kind == "{":
            raise ScriptError(f"this form of subscript is not evaluated. {REMEDY}", line)
        if not self.accept("("):
            return syntax.Reference(tuple(path), None, line)
        arguments: list[Expression | None] = []
        while not self.accept(")"):
            if arguments and not self.accept(","):
                raise self.unexpected("',' or ')'")
            arguments.append(None if self.accept(":") else self.expression())
        return syntax.Reference(tuple(path), arguments, line)

    def table(self) -> syntax.TableLiteral:
        opening = self.take()
        closing = "]" if opening.kind == "[" else "}"
        rows: list[syntax.Row | Rows] = []
        while not self.accept(closing):
            if self.token.kind == "rows":
                rows.append(self.take().value)
            elif not self.accept(";", "newline"):
                rows.append(self.row(closing, opening.line))
        return syntax.TableLiteral(rows, is_cell_array=closing == "}")

    def row(self, closing: str, opened_on: int) -> syntax.Row:
        row, ends = syntax.Row([], self.token.line), (";", "newline", closing)
        while self.token.kind not in ends:
            if self.token.kind != "eof":
                row.cells.append(self.expression())
            if self.token.kind not in ends and not self.accept(","):
                raise self.unexpected(f"the {closing!r} of the table opened on line {opened_on}")
        return row
