"""Labelled runs, to test or train a detector."""
