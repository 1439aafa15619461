"""Where does a soil property change fast?

    python examples/soil_samples.py [TABLE VARIABLE [CRS]]

Without a table it simulates zinc on a flood plain.
"""

import sys

import numpy as np
import pandas as pd

import xwomble as xw

if sys.argv[1:]:
    path, variable, *crs = sys.argv[1:]
    ds = xw.read(path, crs=crs[0] if crs else None)
else:
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 3000, (2, 200))
    river = 1500 + 500 * np.sin(y / 600)
    zinc = 150 + 900 * np.exp(-(((x - river) / 450) ** 2)) + rng.normal(0, 60, 200)
    table = pd.DataFrame({"x": 178_000 + x, "y": 330_000 + y, "zinc": zinc})
    ds, variable = xw.from_dataframe(table, crs=28992), "zinc"
    ds["zinc"].attrs["units"] = "ppm"

post = ds.womble.fit(variable, seed=1)
summary = post.womble.maps(quantities=["value", "gradient_magnitude", "laplacian"]).compute()
summary.womble.to_geotiff("soil.tif")
summary.womble.plot("soil.png")

# Along which stretches of the middle contour is the change certain?
across = post.womble.along(post.womble.contours(float(ds[variable].mean()))).compute()
across.womble.plot("soil_contour.png", surface=post)
print(across.womble.to_geopandas()[["length", "gradient_average_lower", "gradient_average_upper"]])
