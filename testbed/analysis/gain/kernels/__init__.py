"""Compiled loops over stacks of small systems, where a library call costs more than its sums."""
