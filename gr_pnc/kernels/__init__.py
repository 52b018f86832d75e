"""What compiled kernels share: the Numba decorators, their cache, SIMD types and the FFT."""
