"""What a grid's first file held besides, as a table, so that its studies go on warning of it."""

from typing import Any

from pfjax.grid.origin import Origin, Topic
from pfjax.io.source import Source
from pfjax.io.tables.reader import Column, Header, Rows

NAME = "omissions"
HEADER = Header((Column("matters_to", dtype=str), Column("note", dtype=str)))

_TOPICS = {name.lower(): topic for name, topic in Topic.__members__.items() if topic}


def record(source: Source, rows: Rows) -> None:
    """Record each row as a reader of the first file did."""
    for row, (words, sentence) in enumerate(zip(rows["matters_to"], rows["note"], strict=True)):
        topics = Topic.NONE
        for word in words.lower().split():
            if word not in _TOPICS:
                raise rows.error(row, f"matters_to holds {word!r}. Give {', '.join(_TOPICS)}.")
            topics |= _TOPICS[word]
        source.omit(str(sentence), topics)


def columns(origin: Origin) -> dict[str, list[Any]]:
    """The table, by its headers."""
    topics = (each.topics for each in origin.omissions)
    return {
        "matters_to": [" ".join(w for w in _TOPICS if _TOPICS[w] in each) for each in topics],
        "note": [each.sentence for each in origin.omissions],
    }
