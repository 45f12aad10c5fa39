"""What commands, feedback and silence do to a stream. No I/O and no clock."""
