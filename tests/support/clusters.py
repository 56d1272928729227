"""A real Dask cluster on loopback."""

import pytest


def local_cluster(workers, threads):
    """Every port is a free one, since tests run side by side."""
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
    )
