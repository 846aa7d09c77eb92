"""The `pfjax` command: arguments, messages and exit codes."""

from pfjax.cli.application import main

__all__ = ["main"]
