"""An elevation model's slope and curvature, with their uncertainty.

python examples/terrain.py [DEM]
"""

import sys

import numpy as np

import xwomble as xw

dem = xw.read(sys.argv[1]) if sys.argv[1:] else xw.tutorial.dem().isel(x=slice(96), y=slice(80))
post = dem.womble.fit(components=1, anisotropy=False, seed=1)
print(post.womble.validate().to_pandas())

# The built-in quantities need no draws.
curvature = post.womble.maps(quantities=["laplacian", "eigenvalue_min", "eigenvalue_max"]).compute()
curvature.womble.to_geotiff("curvature.tif")
curvature.womble.plot("curvature.png")

# Anything else is worked out draw by draw, and summarised last.
gradient = post.isel(draw=slice(None, None, 4)).womble.surfaces(quantities=["gradient_magnitude"])
slope = np.degrees(np.arctan(gradient)).assign_coords(
    quantity=["slope"], units=("quantity", ["degree"])
)
summary = slope.womble.summary(threshold=20).compute()
summary.womble.to_geotiff("slope.tif")
summary.womble.plot("steeper_than_20.png", statistic="prob_exceeds")
