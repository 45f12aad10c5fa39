"""Reads users' files and arrays into rows of numbers. Nothing is dropped or guessed silently."""

from diffusum.tables.batches import Chunk
from diffusum.tables.formats import from_memory, open_table
from diffusum.tables.table import Hints, Table

__all__ = ["Chunk", "Hints", "Table", "from_memory", "open_table"]
