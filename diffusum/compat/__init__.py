"""Every reader of an older format, and nothing else."""
