"""The HTTP and WebSocket service. Its public surface is its routes, not these modules."""
