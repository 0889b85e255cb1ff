"""A filter after the residual that hears attacks better, and noise no more."""
