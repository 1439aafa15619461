"""Map how often each place lies in a front, through clouds, in front_frequency.png.

    python examples/front_frequency.py [FILE VARIABLE]

FILE holds a stack of sea temperatures along ``time``. Without one, a drifting front is made up.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xwomble as xw

if len(sys.argv) > 1:
    sst = xw.read(sys.argv[1])[sys.argv[2]]
    post = sst.womble.fit(time="time", seed=0)
else:
    sea = xw.grid((400_000, 4_200_000, 480_000, 4_260_000), 2500, crs=32620)
    day = xr.DataArray(np.arange(6), coords={"time": xr.date_range("2024-06-01", periods=6)})
    east, north = (sea["x"] - 400_000) / 1000, (sea["y"] - 4_200_000) / 1000
    sst = 290 - np.tanh((north - 30 - 10 * np.sin((east - 4 * day) / 14)) / 5)
    sst += 0.1 * np.random.default_rng(0).standard_normal(sst.shape)
    sst = sst.where(np.hypot(east - 14 * day, north - 30) > 12).assign_attrs(units="K")
    post = sst.womble.fit(time="time", components=1, anisotropy=False, seed=0)

threshold = 5e-5  # K per metre, or 1 K in 20 km
steep = post.womble.maps(quantities=["gradient_magnitude"], smoothing=4000, threshold=threshold)
frequency = steep.sel(statistic="prob_exceeds").mean("time").squeeze().compute()

figure, ax = plt.subplots(figsize=(8, 4.6), layout="constrained")
frequency.plot(ax=ax, cmap="magma_r", vmin=0, cbar_kwargs={"label": "share of the days"})
ax.set(title="Steeper than 1 K in 20 km", xlabel="", ylabel="", facecolor="#e4e4e4")
figure.savefig("front_frequency.png", dpi=100)
print("wrote front_frequency.png")
