"""Plain twins of the physical layer's compiled kernels: the same maths in a few lines of NumPy.

Read these first, and copy one to try out an idea. They are slow, and no node imports them. The
tests in tests/phy/test_reference.py compare each kernel with its twin on seeded random inputs.

The twins work in double precision. Most of them leave out the kernels' guards against a division by
zero, so they need inputs that contain some noise.
"""
