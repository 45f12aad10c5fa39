"""A stream's recent rows, and the rows kept with its incidents. No I/O and no clock."""
