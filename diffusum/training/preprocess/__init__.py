"""Fits the preprocessor: the kinds of column, the rows to leave out, and what context and calendar explain."""
