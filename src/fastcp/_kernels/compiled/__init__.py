"""The compiled kernel: a shared library that Numba builds with the package, and that ctypes loads.

`source/` is the code that is compiled, and `toolchain/` builds and loads it. The other files call
it. Only `source/` and `toolchain/compiler.py` may import Numba.
"""
