"""Fits a model's front: the kinds of its columns, the rows to leave out, and what context and calendar explain."""
