"""Matrices and expressions as users write them."""
