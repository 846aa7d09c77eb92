"""OpenDSS scripts, read as data: nothing in one is ever run as a program."""

from pfjax.io.opendss.reader import read, recognises

__all__ = ["read", "recognises"]
