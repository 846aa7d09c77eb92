"""What a script may ask for, and the error that refuses it. Real files stay far below."""

import math

MAX_TOKENS = 2_000_000  # not counting rows of plain numbers or names
MAX_NESTING = 40
MAX_ARRAY = 20_000_000  # entries in one array
MAX_WORK = 200_000_000  # entries computed in all

REMEDY = "Write the values out, or load the case in MATPOWER and write it with savecase."


class ScriptError(Exception):
    """A fault in a script. With no line, it is at the statement being evaluated."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


class Budget:
    """Counts array entries before they are made, which bounds both time and memory."""

    def __init__(self) -> None:
        self.spent = 0.0

    def spend(self, *shape: float) -> None:
        """Allow for one array of this shape."""
        size = math.prod(max(length, 1) for length in shape)
        if size > MAX_ARRAY:
            raise ScriptError(f"this makes an array of over {MAX_ARRAY:,} entries. Check its size.")
        self.spent += size
        if self.spent > MAX_WORK:
            raise ScriptError(f"the file computes over {MAX_WORK:,} numbers. {REMEDY}")
