"""A model in memory and on disk, and the built-in one."""
