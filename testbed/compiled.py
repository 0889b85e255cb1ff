"""The decorators for inner loops. They are compiled on first use, and cached on disk."""

from typing import Any

import numba

# Reordering sums lets loops vectorise. Infinities and NaNs keep their meaning.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": True,
}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False}

#: For a function that Python calls.
kernel = numba.njit(cache=True, nogil=True, **_OPTIONS)
#: For one that only kernels call, and that allocates nothing. Without an entry from Python it
#: compiles sooner, and without reference counts on its arguments it runs faster.
inner = numba.njit(**_INNER)
