"""What the benchmarks share with each other and with the tests: processes, a webhook receiver and simulated rows."""
