"""The compiled kernel: machine code that Numba builds once, and that llvmlite alone loads.

`source/` is the code that is compiled, and `toolchain/` makes, keeps and loads it. The other files
call it. Only `source/` and `toolchain/build.py` may import Numba.
"""
