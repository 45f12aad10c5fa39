"""Backtests of a model on a file, and their report."""
