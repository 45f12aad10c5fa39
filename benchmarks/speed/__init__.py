"""Throughput, latency and memory, mostly as ratios measured in one run."""
