"""Where the entries of the tensor live, and the passes that read them block by block.

A pass is one read of the whole tensor. It runs a `Job` (`block.py`) on a dense `Tensor`
(`tensor.py`), which is in memory, on disk or on Dask, or a `ListJob` (`entries.py`) on a sparse
`ListTensor` (`lists.py`). A hole is a missing entry.

This folder knows no labels and no foreign types. Imports `_inputs` and what lies below.
"""
