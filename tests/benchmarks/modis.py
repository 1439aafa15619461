"""A cloudy satellite scene with default settings: time, and skill under cloud-shaped patches."""

import time

import numpy as np

import xwomble as xw
from tests.benchmarks.timing import report
from tests.samples import DATA
from xwomble.gp.statistics.holdout_scores import crps


def filled(z):
    post = z.womble.fit(seed=0)
    return post, post.womble.moments(quantities="value", mask=None)[:, 0].to_numpy()


def main():
    (z,) = xw.read(DATA / "modis" / "lst.nc").load().data_vars.values()
    start = time.perf_counter()
    post, _ = filled(z)
    report("fit and gap-filled moments, two cores", time.perf_counter() - start, "s")
    report("  components", post.sizes.get("component", 1))
    print(post.womble.validate().to_pandas())

    # The scene's own clouds, turned over, hide cells whose values are known.
    cloud = z.isnull().to_numpy()
    for name, moved in {"north-south": cloud[::-1], "east-west": cloud[:, ::-1]}.items():
        hidden = moved & ~cloud
        post, (mean, sd) = filled(z.where(~hidden))
        error = (z.to_numpy() - mean)[hidden]
        spread = np.sqrt(sd[hidden] ** 2 + float(post["tau2"].mean()))
        report(f"clouds mirrored {name}: cells hidden", hidden.sum())
        report("  RMSE", np.sqrt(np.mean(error**2)), "K", at_most=1.5)
        report("  CRPS", np.mean(crps(error, spread)), "K", at_most=0.82)
        report("  coverage of 95% intervals", np.mean(np.abs(error) < 1.96 * spread))


if __name__ == "__main__":
    main()
