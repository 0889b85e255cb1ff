"""Which channels to protect."""
