"""Real processes and sample data for the tests."""
