"""Tasks and time: the batcher, the model registry, periodic maintenance, the event feed and metrics."""
