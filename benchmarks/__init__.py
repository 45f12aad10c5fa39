"""Benchmarks. From the repository's root, `python -m benchmarks` lists them."""
