"""The decorator for inner loops. They are compiled on first use, and cached on disk."""

import numba

# Reordering sums lets loops vectorise. Infinities and NaNs keep their meaning.
kernel = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"}
)
