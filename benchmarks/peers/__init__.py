"""Other detectors on our protocols. These run in an environment of their own: `make peers`."""
