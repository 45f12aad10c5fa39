"""Stream state and events in Redis."""
