"""Other detectors on our protocols. These run in environments of their own: `make peers`."""
