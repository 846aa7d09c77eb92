"""Cutting a column out of many comma-separated lines at once."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MAX_FIELD = 2048  # bytes


class Bulk:
    """Lines in which every comma ends a field."""

    def __init__(self, lines: list[str]) -> None:
        text = "\n".join(["", *lines, " " * MAX_FIELD])
        self._bytes = np.frombuffer(text.encode(), np.uint8)
        self._ends = np.flatnonzero((self._bytes == ord(",")) | (self._bytes == ord("\n")))
        self._breaks = np.flatnonzero(self._bytes[self._ends] == ord("\n"))

    def column(self, at: int) -> np.ndarray:
        """This field of each line, as bytes with padding. If all are alike, it gives only one."""
        place, last = self._breaks[:-1] + at, self._breaks[1:]
        start = self._ends[np.minimum(place, last)] + 1
        length = (self._ends[np.minimum(place + 1, last)] - start).clip(min=0)
        width = int(length.max(initial=1))
        fields = sliding_window_view(self._bytes, width)[start]
        if (length < width).any():
            fields[np.arange(width) >= length[:, None]] = ord(" ")
        return (fields[:1] if (fields == fields[:1]).all() else fields).view(f"S{width}")[:, 0]
