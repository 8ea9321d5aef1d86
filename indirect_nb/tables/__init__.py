"""Reading the files that users keep their data in."""

from .read import MOST_BYTES, read_table

__all__ = ["MOST_BYTES", "read_table"]
