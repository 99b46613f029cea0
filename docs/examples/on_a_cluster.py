"""Decompose a Dask array on a cluster of two local processes."""

import dask.array as da
import numpy as np
from dask.distributed import Client, LocalCluster

import fastcp

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    A, B, C = (da.from_array(rng.normal(size=(4, 200)), chunks=(4, 100)) for _ in range(3))
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        # With real data: Y = da.from_zarr("scan.zarr").persist()
        Y = sum(A[r, :, None, None] * B[r, :, None] * C[r] for r in range(4)).persist()
        print(fastcp.cp(Y, 4))
