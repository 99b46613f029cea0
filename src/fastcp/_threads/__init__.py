"""How many threads may run, the threads themselves, and BLAS's own. Imports `_utils`."""
