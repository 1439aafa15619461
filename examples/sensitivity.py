"""Where does temperature stop falling with height? Writes sensitivity.png.

The terrain is real. The weather stations are simulated: air cools by 6.5 K for each kilometre of
height, except in the east, where an inversion makes it warmer higher up.
"""

import numpy as np

import xwomble as xw

terrain = xw.tutorial.dem()["elevation"]  # a lon/lat raster
stations = xw.tutorial.spot_heights(600)  # points in UTM
stations = stations.isel(point=(stations["x"] < 750_000) & (stations["y"] > 4_054_000))

height = xw.sample(terrain, stations)
east = (stations["x"] - stations["x"].mean()) / 400
lapse = -0.0065 + 0.013 / (1 + np.exp(1 - east))
noise = np.random.default_rng(0).normal(0, 0.03, height.size)
temperature = (285 + lapse * (height - height.median()) + noise).rename("temperature")
temperature.attrs["units"] = "K"

response = temperature.womble.fit(covariates=[terrain], draws=200, seed=0)
covariate = height.womble.fit(draws=200, seed=0)

result = response.womble.sensitivity(covariate, resolution=70)
result.womble.plot("sensitivity.png", quantities=["sensitivity", "angular_discrepancy"])
