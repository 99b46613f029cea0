"""Where the entries of the tensor live, and the passes that read them block by block.

Imports `_kernels` and what lies below.
"""
