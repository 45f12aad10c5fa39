"""The configuration file: what to watch, and what is worth a page."""
