"""Arrays in, decisions out: the CUSUM scan, thresholds and the batch test. No torch and no I/O."""
