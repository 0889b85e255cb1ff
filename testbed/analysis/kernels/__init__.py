"""Compiled inner loops. Each works on a stack of small systems, where a library call costs more
than its arithmetic. They are compiled on first use and cached on disk."""

import numba

# Reordering sums lets loops vectorise. Infinities and NaNs keep their meaning.
kernel = numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
