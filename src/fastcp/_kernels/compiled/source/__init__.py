"""What Numba compiles. Only a build imports this folder.

A module lists its C functions in `EXPORTS`. Their arguments are annotated as `int`, `float` or
`ArrayObject`, their result as `int`, `float` or `None`. They allocate nothing and raise nothing.
"""
