"""From a raster to a Zarr store on worker processes, without loading either.

python examples/cluster.py [RASTER [SCHEDULER [STORE]]]

The raster and the store may be URLs. If the job is stopped, run it again to finish it.
"""

import sys

from distributed import Client

import xwomble as xw


def main(path=None, scheduler=None, store="rates.zarr"):
    ground = xw.read(path) if path else xw.tutorial.dem().isel(x=slice(128), y=slice(128))
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(scheduler) if scheduler else Client(**local):
        post = ground.womble.fit(components=1, anisotropy=False, seed=1)
        rates = post.womble.moments(quantities=["dx", "dy"], chunks={"y": 512, "x": 512})
        rates.womble.to_zarr(store, resume=True)
    print(xw.read(store))


if __name__ == "__main__":  # worker processes import this file too
    main(*sys.argv[1:])
