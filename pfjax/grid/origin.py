"""Where a grid came from, and what its file held beyond the model."""

import dataclasses
import hashlib
import pickle
from collections.abc import Mapping
from functools import cached_property
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """Static facts about a grid's source. No study reads them as physics."""

    name: str = "grid"
    notes: tuple[str, ...] = ()  # all that was ignored or assumed, one sentence each
    extras: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # kept for writers

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.blake2b(pickle.dumps((self.name, self.notes, dict(self.extras)))).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin) and self._digest == other._digest
