"""Routes translate and delegate."""
