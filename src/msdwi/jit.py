"""Compiled kernels."""

import numba

kernel = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
