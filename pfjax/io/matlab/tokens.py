"""Text to tokens. Inside a table, the blanks that part two cells become commas."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from pfjax.io.matlab.limits import MAX_TOKENS, REMEDY, ScriptError
from pfjax.io.matlab.plain_rows import read_names, read_numbers


class Token(NamedTuple):
    """`kind` is number, text, name, rows, newline or eof, or else the symbol itself."""

    kind: str
    value: Any
    line: int


_TOKEN = re.compile(
    r"""
      (?P<blank>   [^\S\n]+ | [%\#][^\n]* | \.\.\.[^\n]*\n? )
    | (?P<newline> \n )
    | (?P<number>  (?: [0-9]+ (?: \.(?![*/^']|\.\.) [0-9]* )? | \.[0-9]+ )
                   (?: [eEdD][-+]?[0-9]+ )? )
    | (?P<name>    [A-Za-z][A-Za-z0-9_]* )
    | (?P<symbol>  \.[*/^'] | [=~<>]= | && | \|\| | [-+*/^=<>&|~:;,.()\[\]{}'"] )
    """,
    re.VERBOSE,
)
_TEXT = {
    quote: re.compile(f"{quote}((?:[^{quote}\n]|{quote}{quote})*){quote}") for quote in ("'", '"')
}
_BLOCK_COMMENT_EDGE = re.compile(r"^[ \t]*%([{}])[ \t]*$", re.MULTILINE)
_FOREIGN_NAME = re.compile(
    r"^([ \t]*+function\b[^=\n]*+=)[\w \t.-]*?[^\0-\x7f][^(;,%\n]*", re.MULTILINE
)
_ENDS_VALUE = {"number", "text", "name", ")", "]", "}", "'", ".'"}
_STARTS_VALUE = {"number", "text", "name", "(", "[", "{", "~"}
_STARTS_ROW = {"[", "{", ";", "newline", "rows"}
_PLAIN_ROWS = {"[": read_numbers, "{": read_names}


def tokenize(text: str) -> Iterator[Token]:
    """The tokens of a script, ending in `eof`."""
    text = _without_block_comments(text)
    if not text.isascii():  # the function's name is never used, and may be that of any file
        text = _FOREIGN_NAME.sub(r"\1 name", text, count=1)
    position, line, slow_until = 0, 1, 0
    brackets: list[str] = []
    previous, after_blank = "newline", False
    for _ in range(MAX_TOKENS):
        if position == len(text):
            yield Token("eof", "", line - text.endswith("\n"))
            return
        read_rows = _PLAIN_ROWS.get(brackets[-1]) if brackets else None
        if read_rows and previous in _STARTS_ROW and position >= slow_until:
            rows, slow_until = read_rows(text, position, line)
            if rows:
                yield Token("rows", rows, line)
                line += text.count("\n", position, slow_until)
                position, previous = slow_until, "rows"
                continue
        may_part_cells = bool(read_rows) and after_blank and previous in _ENDS_VALUE
        may_transpose = previous in _ENDS_VALUE and not may_part_cells
        token, end = _next_token(text, position, line, may_transpose)
        line += text[end - 1] == "\n"
        position, after_blank = end, token.kind == "blank"
        if after_blank:
            continue
        is_sign = token.kind in ("+", "-") and not text[end : end + 1].isspace()
        if may_part_cells and (is_sign or token.kind in _STARTS_VALUE):
            yield Token(",", ",", token.line)
        if token.kind in ("(", "[", "{"):
            brackets.append(token.kind)
        elif token.kind in (")", "]", "}") and brackets:
            brackets.pop()
        previous = token.kind
        yield token
    raise ScriptError(f"the file has over {MAX_TOKENS:,} tokens to evaluate. {REMEDY}", line)


def _next_token(text: str, position: int, line: int, may_transpose: bool) -> tuple[Token, int]:
    if (match := _TOKEN.match(text, position)) is None:
        character = text[position]
        remedy = REMEDY if " " < character <= "~" else "Retype it with plain keyboard characters."
        raise ScriptError(f"the character {character!r} is not understood here. {remedy}", line)
    kind, spelling = str(match.lastgroup), match[0]
    if kind == "number":
        return Token(kind, float(spelling.lower().replace("d", "e")), line), match.end()
    if spelling == '"' or (spelling == "'" and not may_transpose):
        if (quoted := _TEXT[spelling].match(text, position)) is None:
            raise ScriptError(f"a text has no closing {spelling}. Is the file cut short?", line)
        return Token("text", quoted[1].replace(2 * spelling, spelling), line), quoted.end()
    return Token(spelling if kind == "symbol" else kind, spelling, line), match.end()


def _without_block_comments(text: str) -> str:
    """`text` with the lines from each `%{` to its `%}` emptied."""
    if "%{" not in text:
        return text
    parts, depth, start = [], 0, 0
    for edge in _BLOCK_COMMENT_EDGE.finditer(text):
        if edge[1] == "{":
            if not depth:
                parts.append(text[start : edge.start()])
                start = edge.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                parts.append("\n" * text.count("\n", start, edge.end()))
                start = edge.end()
    if depth:
        line = text.count("\n", 0, start) + 1
        raise ScriptError("this block comment never ends. Close it with %} on its own line.", line)
    return "".join(parts) + text[start:]
