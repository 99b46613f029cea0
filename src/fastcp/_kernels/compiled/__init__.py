"""The compiled kernel: a shared library that Numba builds with the package, and that ctypes loads.

`source/` is the code that is compiled, and `toolchain/` builds and loads it. The other files call
it. Only `source/` and `toolchain/compiler.py` may import Numba.

Compiled code checks nothing and allocates nothing, so the callers supply arrays of the right dtype
and layout, and all scratch memory. Most calls pass a record: a sequence of 64-bit integers that a
named tuple in `source/` describes. A record holds an array either as the address of its data or as
its `id`, which is the address of the Python object. Neither keeps the array alive.
"""
