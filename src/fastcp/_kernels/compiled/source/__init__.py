"""The code that Numba compiles. Only a build imports this folder.

A module lists its C functions in `EXPORTS`. Their arguments are annotated as `int`, `float` or
`ArrayObject`, their result as `int`, `float` or `None`. They allocate nothing and raise nothing.

A function with the arguments (record, part, worker_id) is a task that `../workers.py` shares among
threads. `record` is the address of its arguments, `part` says which piece of the work to do, and
`worker_id` selects the thread's scratch memory. A name that ends in `_at` is an address in bytes.
"""
