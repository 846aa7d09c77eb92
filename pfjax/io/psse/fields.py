"""Splitting a line of PSS/E's free format into fields."""

import re

import numpy as np

from pfjax.io.source import Source

MAX_LINE = 10_000


def _rule(after_quote: str) -> re.Pattern[str]:
    quoted = "|".join(f"{mark}.{{0,256}}?{mark}{after_quote}" for mark in "'\"")
    # An unclosed quote takes the rest of the line, as a comment does.
    return re.compile(rf"""({quoted}|['"/].*|[^\s,/]+|(?=,))\s*,?\s*""")


# Names hold apostrophes that nobody escapes, so a quote closes only where a field can end:
# before a comma, or before blanks and something that begins a field. Two more rules mend the rest.
_END = r"\s*(?:[,/]|$)"
_PLAIN = _rule("")
_RULES = (_rule(rf"""(?={_END}|\s+(?:[-+.\d]|['"](?!{_END})))"""), _rule(f"(?={_END})"), _PLAIN)


# As programs write a record: a number, then fields that only commas part, and perhaps a comment.
# The rule sees a line's shape, in which 0 is any character of a number and `a` any other letter.
_REGULAR = re.compile(
    rb"(%(number)s(?:,(?:%(number)s| {0,99}+'[^',]{0,256}+' {0,99}+| {0,99}+))++)(?:/|$)"
    % {b"number": rb" {0,99}+0{1,99}+ {0,99}+"}
)
_SHAPES = bytes(
    ord("0" if char in "-+.0123456789eE" else char if char in " ,'/\n" else "a")
    for char in map(chr, range(256))
)


def regular(text: str) -> tuple[np.ndarray, np.ndarray]:
    """Each line's length without its comment, and its number of fields. Zeros if irregular."""
    known: dict[bytes, int] = {}  # most lines have the shape of an earlier one
    shapes = text.encode("ascii", "replace").translate(_SHAPES).split(b"\n")
    which = [known.setdefault(shape, len(known)) for shape in shapes]
    found = (len(shape) <= MAX_LINE and _REGULAR.match(shape) for shape in known)
    sizes = [(match.end(1), match[1].count(b",") + 1) if match else (0, 0) for match in found]
    lengths, counts = np.array(sizes)[which].T
    return lengths, counts


def split(source: Source, text: str, line: int, *, names: bool = True) -> tuple[list[str], bool]:
    """The fields of a line, with their quotes, and whether a `/` ended them.

    Commas or blanks part the fields. Without `names`, no quoted text holds a quote.
    """
    text = text.strip()
    if text.startswith("@!"):
        return [], False
    if len(text) > MAX_LINE:
        raise source.error(f"the line is over the limit of {MAX_LINE} characters. Split it.", line)
    for rule in _RULES if names else (_PLAIN,):
        fields = rule.findall(text)
        last = fields[-1] if fields else ""
        if last.startswith("/"):
            return fields[:-1], True
        if not last.startswith(("'", '"')) or (1 < len(last) <= 258 and last[-1] == last[0]):
            return fields, False
    raise source.error(f"the quote that begins {last:.20} is not closed. Close it.", line)
