"""The witness for a gain."""
