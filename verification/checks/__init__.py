"""The checks of `oog verify`. Each sets a prediction beside a measurement."""
