"""What makes the numbers quick. To read or write a compiled kernel, start at `lanes.py`.

lanes.py        the SIMD vector type, with which a kernel works on 8 or 16 images at once
algebra.py      matrix products and inverses on lanes
transform.py    Fourier transforms and regridding along the readout, on lanes
jit.py          `kernel`, which compiles a function and caches it; internals.py has what that needs of Numba
fourier.py      centred FFTs and grids, in plain NumPy
parallel.py     threads and forked processes, whose number changes no result
"""
