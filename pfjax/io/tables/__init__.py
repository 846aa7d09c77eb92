"""Tables in CSV files and xlsx workbooks: one reader, and the kinds of table that it serves."""

from pfjax.io.tables.reader import Column, Rows, read_table

__all__ = ["Column", "Rows", "read_table"]
