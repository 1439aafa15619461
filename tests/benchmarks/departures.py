"""Local roughness, known errors and robust noise on real scenes, with default settings.

    python -m tests.benchmarks.departures [STUDY ...] [--pictures FOLDER]

The studies are the names in `STUDIES`. ``speed`` wants the machine to itself.
"""

import argparse
import time
import warnings
from pathlib import Path

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import xwomble as xw
from tests.benchmarks.timing import best, report, sobel_seconds
from tests.large_fits import SCENES
from tests.rough_ground import spiked
from tests.samples import DATA, simulated
from tests.thinned_lidar import study, thinned
from xwomble.gp.solvers.local.source import SHARED

#: The diameters of hidden patches, in metres: about 5 and 15 cells.
PATCHES = {"aster": (150, 450), "modis": (4600, 14_000), "alboran": (10_000, 30_000)}
GRADIENT = ["dx", "dy"]


def _scores(post, patch=None):
    found = post.womble.validate(patch=patch)
    coverage = dict(zip(found["quartile"].data, found["coverage"].data, strict=True))
    return {"rmse": found["rmse"][0].item(), "crps": found["crps"][0].item(), **coverage}


def _show(rows):
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format), flush=True)


def _mean_gradient(post, grid=None):
    return post.womble.moments(grid, quantities=GRADIENT)[0].to_numpy()


def lidar(_):
    whole = SCENES["lidar"]().load()
    for noise in (0.25, 0.1, 0.5):
        for roughness in ("constant", "auto"):
            post = thinned(whole, noise).womble.fit(roughness=roughness, seed=0)
            print(f"noise of {noise} m, {roughness}: {post.attrs['roughness']}")
            print(study(whole, post).round(3), flush=True)


def held_out(_):
    rows = {}
    for name, patches in PATCHES.items():
        for roughness in ("constant", "auto"):
            post = SCENES[name]().womble.fit(roughness=roughness, seed=0)
            for patch in (None, *patches):
                rows[name, patch or 0, roughness] = _scores(post, patch)
    _show(dict(sorted(rows.items())))


def stationary(_):
    """The error of the gradient is that of differences between cells, against the true field's."""
    rows = {}
    for seed, noise in enumerate((0.001, 0.03, 0.1, 0.3, 1.0)):
        truth = simulated((150, 150), [4.0, 0.2], [0.005, 0.03], 0, seed=seed)["z"]
        data = truth + np.random.default_rng(seed).normal(0, noise, truth.shape)
        auto, local = (data.womble.fit(roughness=one, seed=0) for one in ("auto", "local"))
        errors = [
            float((post.womble.moments(quantities="value")[0, 0] - truth).diff("x").std())
            for post in (auto, local)
        ]
        rows[noise] = {"auto is local": auto.attrs["roughness"] == "local"}
        rows[noise] |= {"error of local": errors[1] / errors[0], **_scores(local)}
    _show(rows)


def errors(_):
    amsr = xw.read(DATA / "scenes/amsr2_swath.nc").squeeze()
    airs = xw.from_dataframe(pd.read_csv(DATA / "scenes/airs_co2.csv.xz"), crs=4326)
    best_amsr = amsr.where(amsr["quality_level"] >= 4)
    cases = {
        "amsr2": (amsr, "sea_surface_temperature", "sses_standard_deviation"),
        "amsr2, quality 4 and 5": (best_amsr, "sea_surface_temperature", "sses_standard_deviation"),
        "airs": (airs, "co2avgret", "co2std"),
    }
    rows = {}
    for name, (ds, variable, error) in cases.items():
        for roughness in ("constant", "auto"):
            for given in (None, error):
                post = ds.womble.fit(variable, error=given, roughness=roughness, seed=0)
                tau = float(post["tau2"].mean()) ** 0.5
                rows[name, roughness, bool(given)] = {"tau": tau, **_scores(post)}
    _show(rows)


def spikes(_):
    """The truth is the slope between the lidar's cells on each side."""
    whole = SCENES["lidar"]().load()
    clean = thinned(whole, 0.25).to_dataset(name="z")
    truth = np.array([whole.differentiate(axis)[::4, ::4] for axis in "xy"])

    def error(ds, **options):
        post = ds.womble.fit(seed=0, **options)
        return np.sqrt(np.mean((_mean_gradient(post) - truth) ** 2)), post

    base = error(clean)[0]
    report(
        "no spikes: robust over Gaussian",
        error(clean, noise="robust")[0] / base,
    )
    for size in (1, 5, 100):
        ds, is_spike = spiked(clean, size)
        robust, post = error(ds, noise="robust")
        found = post.womble.outliers().to_numpy() > 0.5
        report(f"2% of spikes of {size} to {2 * size} m: robust", robust / base, at_most=1.3)
        report("  Gaussian", error(ds)[0] / base)
        report("  spikes found", found[is_spike].mean())
        report("  other cells left out", found[~is_spike].mean())


def patagonia(folder):
    sst = xw.read(DATA / "scenes/patagonia_swath.nc")["sea_surface_temperature"].squeeze().load()
    window = {"nj": slice(500, 800), "ni": slice(150, 450)}
    figure, axes = plt.subplots(2, 3, figsize=(16, 10.5), layout="constrained")
    axes[0, 0].imshow(sst.isel(window), vmin=270, vmax=283)
    axes[0, 0].set_title("K, with cloud; GHRSST, MODIS")
    fits = {"constant": {"roughness": "constant"}, "default": {}, "robust": {"noise": "robust"}}
    rows = {}
    for ax, (name, options) in zip(axes[1], fits.items(), strict=True):
        post = sst.womble.fit(seed=0, **options)
        slope = post.womble.maps(quantities="gradient_magnitude")[:, 0].isel(window)
        least = 1e3 * slope.sel(statistic="lower").to_numpy()
        ax.imshow(least, vmin=0, vmax=1, cmap="magma")
        ax.set_title(f"{name}: lower limit of the gradient, 0 to 1 K/km")
        rows[name] = {
            "over 0.5 K/km": np.mean(least[~np.isnan(least)] > 0.5),
            **_scores(post),
        }
    found = post.womble.outliers()
    axes[0, 1].imshow(found.isel(window), cmap="Reds")
    axes[0, 2].imshow(post.womble.roughness().isel(window), norm="log", cmap="PuOr_r")
    axes[0, 1].set_title("probability of an outlier")
    axes[0, 2].set_title("roughness")
    report("share left out", float((found > 0.5).sum() / found.count()))
    _show(rows)
    if folder:
        figure.savefig(folder / "patagonia.png", dpi=80)


def speed(_):
    """On one core, in pairs for each cell of `maps`, and in S for the fit."""
    scene = SCENES["lidar"]().load()[:600, :500]
    clouds = np.tile(SCENES["modis"]().isnull(), (2, 1))
    rng = np.random.default_rng(0)
    sd = scene.copy(data=0.03 * 2 ** rng.uniform(-1, 1, scene.shape))
    jobs = {
        "constant roughness": (scene, {"roughness": "constant"}),
        "default": (scene, {}),
        "30% cloud": (scene.where(~clouds), {}),
        "error": (scene + rng.normal(0, sd), {"error": sd}),
        "robust, 2% spiked": (spiked(scene.to_dataset(name="z"), 2)[0], {"noise": "robust"}),
        "steady noise": (thinned(SCENES["lidar"]().load(), 0.25), {}),
    }
    rows = {}
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        for name, (data, options) in jobs.items():
            unit, start = sobel_seconds(), time.process_time()
            post = data.womble.fit(seed=0, **options)
            fit = time.process_time() - start

            def afresh(post=post):
                SHARED.clear()
                post.womble.maps().compute()

            maps, unit = best(afresh, 2, time.process_time), min(unit, sobel_seconds())
            rows[name] = {
                "fit, S": fit / unit,
                "maps, pairs": 1e6 * maps / unit / post["observed"].size,
            }
    _show(rows)


STUDIES = {
    one.__name__: one for one in (lidar, held_out, stationary, errors, spikes, patagonia, speed)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--pictures", type=Path)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the projection .* distorts|.* gross outliers|dropped ")
    for name in arguments.studies:
        print(f"\n{name}")
        STUDIES[name](arguments.pictures)
