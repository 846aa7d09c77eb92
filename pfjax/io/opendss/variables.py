"""The variables that the command Var defines."""

import re

from pfjax.io.opendss.syntax import Word

_NAME = re.compile(r"(?<![^\s,|=(\[{\"'])@[^\s,|=.^)\]}\"']+")
_DEEPEST, _LONGEST = 20, 10**6


def substituted(word: Word, variables: dict[str, Word], *, inside: bool = True) -> Word:
    """A word with its variable's value, and with those of any `inside` its list or sum."""
    name, dot, rest = word.text.partition(".")
    if (value := variables.get(name.lower())) is not None:
        word = word._replace(text=value.text + dot + rest, quoted=value.quoted or word.quoted)
    if not (inside and word.quoted):
        return word
    for _ in range(_DEEPEST):
        found = [name.lower() for name in _NAME.findall(word.text)]
        if not (values := [variables[name] for name in found if name in variables]):
            return word
        if sum(len(value.text) for value in values) > _LONGEST:
            break
        text = _NAME.sub(
            lambda match: variables[key].text if (key := match[0].lower()) in variables else key,
            word.text,
        )
        word = word._replace(text=text)
    raise word.place.error("A variable here is defined by itself. Give it a plain value.")
