"""From a stream's rows as they came to features whose normal stands still. Arrays in, arrays out: no torch, no I/O."""
