"""What a batch of rows does to its streams. No I/O and no clock."""
