"""Plain NumPy versions of the physical layer's compiled kernels: the same maths in a few lines.

Read these first, and copy one to try out an idea. They are slow, and no node imports them. The
tests in tests/phy/test_reference.py compare each kernel with its NumPy version on seeded random
inputs.

These versions work in double precision. Most of them leave out the kernels' guards against a
division by zero, so they need inputs that contain some noise.
"""
