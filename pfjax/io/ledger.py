"""What becomes of each field of a format: it is modelled, harmless, or recorded for a warning.

Each reader keeps a ledger for each kind of element. Tests hold it against the format's own
list of fields, so that none is dropped unseen.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfjax.grid.origin import Topic
from pfjax.io.remarks import listing
from pfjax.io.source import Source


class Modelled(NamedTuple):
    """The reader maps the field, or reports it in words of its own where it cannot."""


class Harmless(NamedTuple):
    """No study's answer depends on the field."""

    reason: str


class Recorded(NamedTuple):
    """The field is ignored, which changes some answers unless it holds a `neutral` value."""

    meaning: str  # in the user's words, such as "the area's scheduled interchange"
    topics: Topic
    neutral: Any = 0


Ledger = Mapping[str, Modelled | Harmless | Recorded]


def modelled(fields: str) -> dict[str, Modelled]:
    """Entries for these fields, which blanks separate."""
    return dict.fromkeys(fields.split(), Modelled())


def harmless(fields: str, reason: str) -> dict[str, Harmless]:
    """Entries for these fields, which blanks separate."""
    return dict.fromkeys(fields.split(), Harmless(reason))


def recorded(fields: str, meaning: str, topics: Topic, neutral: Any = 0) -> dict[str, Recorded]:
    """Entries for these fields, which blanks separate and one sentence reports."""
    return dict.fromkeys(fields.split(), Recorded(meaning, topics, neutral))


def record_ignored(
    source: Source,
    ledger: Ledger,
    element: str,
    names: Sequence[Any] | np.ndarray,
    differs: Callable[[str, Any], Any],
) -> None:
    """Record the ignored fields that matter in this file.

    `differs(field, neutral)` tells which of the elements with these `names` hold another value.
    """
    found: dict[tuple[str, Topic], dict[str, np.ndarray]] = {}
    for field, entry in ledger.items():
        if isinstance(entry, Recorded):
            rows = np.broadcast_to(differs(field, entry.neutral), len(names))
            if rows.any():
                found.setdefault((entry.meaning, entry.topics), {})[field] = rows
    for (meaning, topics), fields in found.items():
        which = listing(np.asarray(names)[np.any([*fields.values()], axis=0)])
        source.omit(
            f"Not modelled: {meaning} ({listing([*fields])}), of {element} {which}.", topics
        )
