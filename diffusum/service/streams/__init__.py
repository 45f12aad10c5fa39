"""A stream's record, and the rules of its life. No I/O and no clock."""
