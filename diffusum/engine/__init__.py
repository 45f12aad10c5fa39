"""Rows in, findings out: the pipeline, the table of states, and the offline pass."""
