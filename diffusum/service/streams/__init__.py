"""What a stream is to the service: its record, its rows, its jobs and its views. No I/O and no clock."""
