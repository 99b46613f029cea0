"""How many threads may run, the pool of threads, and the control of BLAS's own threads.

Imports `_utils`.
"""
