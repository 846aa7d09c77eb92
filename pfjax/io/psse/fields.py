"""Splitting a line of PSS/E's free format into fields."""

import re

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
