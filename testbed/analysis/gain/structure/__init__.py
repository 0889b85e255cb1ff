"""Zeros and null spaces: what decides whether a gain is finite."""
