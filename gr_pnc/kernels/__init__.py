"""Support for compiled kernels: the Numba decorators, the disk cache, SIMD vectors and the FFT.

A *kernel* is an inner loop that Numba compiles to machine code at its first call.
"""
