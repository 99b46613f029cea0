"""Print GenTen's time per ALS sweep. It runs in a process of its own, for its OpenMP threads.

Usage: genten_peer.py RANK SIZE SIZE ...
"""

import sys
import time

import numpy as np
import pygenten
import pyttb

rank, *shape = map(int, sys.argv[1:])
rng = np.random.default_rng(0)
tensor = pyttb.tensor(rng.random(shape[::-1]).T, copy=False)
start = pyttb.ktensor([np.asfortranarray(rng.random((size, rank))) for size in shape])


def sweep_time(sweeps):
    """From GenTen's own record of each iteration, so without its set-up."""
    options = {"tol": 0.0, "printitn": 0, "mttkrp_method": pygenten.MttkrpPhan}
    history = pygenten.cp_als(tensor, rank=rank, init=start.copy(), maxiters=sweeps + 1, **options)[
        2
    ]
    last = history[history.size() - 1]
    return (last.cum_time - history[0].cum_time) / (last.iteration - history[0].iteration)


first = sweep_time(2)
time.sleep(0.2)
print("seconds", min(first, sweep_time(int(np.clip(0.5 / first, 2, 500)))))
