"""The gain of a discrete loop, or of a stack of them, by each method."""
