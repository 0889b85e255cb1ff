"""Judge any implementation of the gain against answers that do not come from ours."""
