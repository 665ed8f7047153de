"""What makes the numbers quick: Fourier transforms, the SIMD vector type, compiled kernels and workers."""
