"""The rows of one component, and the errors that name them."""

from typing import Any

import numpy as np

from pfjax.errors import CaseError
from pfjax.io.draft import InputRows
from pfjax.io.power_grid_model.dataset import Dataset
from pfjax.io.source import Source


class Components(InputRows):
    """A missing attribute takes the default, and is an error where there is none."""

    def __init__(self, source: Source, data: Dataset, kind: str) -> None:
        self.source, self.kind, self.frame = source, kind, data[kind]
        self.index = np.array(self.frame.index, int)
        self.refuse(self.frame.index.duplicated(), "its id is used twice. Give each its own.")

    def __len__(self) -> int:
        return len(self.frame)

    def error(self, row: int, message: str) -> CaseError:
        return self.source.error(f"{self.kind} {self.index[row]}: {message}")

    def number(self, name: str, default: Any = None) -> np.ndarray:
        """An attribute of each row."""
        values = np.array(self.frame.get(name, np.full(len(self), np.nan)), float)
        if default is None:
            self.refuse(np.isnan(values), f"{name} is missing. Give it a value.")
        return values if default is None else np.where(np.isnan(values), default, values)

    def labels(self) -> list[str]:
        """Each row's component and id."""
        return [f"{self.kind} {each}" for each in self.index]
