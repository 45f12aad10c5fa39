"""The bank for unknown changes: its signals, its members, and their scales."""
