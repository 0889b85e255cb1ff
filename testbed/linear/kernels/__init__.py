"""Inner loops over stacks of small systems, where calling a library costs more than the sums."""
