"""Fault injection: the service's guarantees while replicas, the store and the sinks fail."""
