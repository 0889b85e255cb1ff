"""What to protect, and where to watch."""
