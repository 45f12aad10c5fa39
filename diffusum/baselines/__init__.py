"""What each stream learns of its own normal. Arrays in, arrays out: no torch, no I/O."""
