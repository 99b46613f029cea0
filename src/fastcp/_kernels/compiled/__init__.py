"""The compiled kernel: machine code that Numba builds once, and that llvmlite alone loads.

`source/` is the code that is compiled. `build`, `cache` and `library` make, keep and load it.
The other files call it. Only `source/` and `build` may import Numba.
"""
