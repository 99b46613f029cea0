"""Print GenTen's time per ALS sweep of a sparse tensor, with the best of its kernels.

Usage: genten_sparse.py TENSOR.npz RANK
"""

import sys

import numpy as np
import pygenten
import pyttb

with np.load(sys.argv[1]) as saved:
    indices, values, shape = saved["indices"].astype(int, "C"), saved["values"], saved["shape"]
tensor = pyttb.sptensor(indices, values[:, None].astype(float), tuple(shape.tolist()))
# pygenten cannot take the Fortran order that pyttb may give the indices.
tensor.subs = np.ascontiguousarray(tensor.subs)


def sweep_time(method):
    """From GenTen's own record of each iteration, so without its set-up."""
    options = {"tol": 0.0, "printitn": 0, "maxiters": 30, "mttkrp_method": method}
    history = pygenten.cp_als(tensor, rank=int(sys.argv[2]), **options)[2]
    first, last = history[1], history[history.size() - 1]
    return (last.cum_time - first.cum_time) / (last.iteration - first.iteration)


methods = pygenten.MttkrpDefault, pygenten.MttkrpPerm, pygenten.MttkrpDuplicated
print("seconds", min(map(sweep_time, methods)))
