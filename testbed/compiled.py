"""The decorators for inner loops. They are compiled on first use, and cached on disk."""

from typing import Any

import numba

# Reordering sums lets loops vectorise. Infinities and NaNs keep their meaning.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}

#: For a function that Python calls.
kernel = numba.njit(cache=True, nogil=True, **_OPTIONS)
#: For one that only kernels call. With no entry from Python, it compiles sooner.
inner = numba.njit(**_INNER)
