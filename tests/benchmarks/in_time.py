"""Fits in time: their accuracy, their skill on real stacks, and their cost.

Name some of the studies as arguments, or none to run them all.
"""

import sys
import tempfile
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import xwomble as xw
from tests import moving
from tests.benchmarks.timing import report, run_measured
from tests.kriged import rms
from tests.moving import CLEAN, QUANTITIES, SEA, SLOW
from tests.samples import DATA

SCENES = DATA / "scenes"
#: Parts of the Alboran stack, and which of their days is hidden under which other's clouds.
HIDDEN = {
    "western basin, days 0 to 6": ((np.s_[:7], np.s_[55:145], np.s_[30:240]), ((1, 4), (3, 5))),
    "whole stack": ((np.s_[:], np.s_[:], np.s_[:]), ((0, 5), (2, 8), (6, 4))),
    "western gyre": ((np.s_[1:], np.s_[55:145], np.s_[30:150]), ((1, 3), (4, 2), (5, 7))),
    "eastern end": ((np.s_[:8], np.s_[70:200], np.s_[170:]), ((2, 4), (5, 3))),
}
#: Thirds of the stack, each of which is tried with every one of these sets of hidden days.
THIRDS = np.s_[:, 55:145, 30:150], np.s_[:, 40:160, 110:220], np.s_[:, 70:200, 170:]
HIDDEN_DAYS = ((1, 4), (5, 2)), ((3, 4), (6, 8)), ((0, 2), (3, 7))


def dense():
    """Both solvers against dense conditioning, at an observed time and between two."""
    rng, axis, days = np.random.default_rng(0), np.arange(44.0), [0, 1, 2, 3, 5, 6, 7]
    ds, (x, y) = (
        moving.stations(SEA, *rng.uniform(0, 15, (2, 30)), days),
        rng.uniform(0, 15, (2, 4)),
    )
    truth, times = SEA.conditioned(ds), [2.0, 4.2]
    post = SEA.fit(ds, "exact", draws=20_000)
    draws = post.womble.at(np.c_[x, y], quantities=QUANTITIES, times=times).to_numpy()
    mean, sd = np.stack([truth.moments(x, y, when) for when in times], axis=2)
    report(
        "exact draws: worst error of an sd",
        100 * np.abs(draws.std(0) / sd - 1).max(),
        "%",
        at_most=3,
    )
    report("  worst gap of a mean", np.abs((draws.mean(0) - mean) / sd).max(), "sd")

    globe = replace(CLEAN, globe=True, phi=[1 / 1500e3], tau2=0.01)
    noisy = replace(CLEAN, tau2=0.05)
    cases = {
        "three components, 45% cloud": (SEA, moving.stack(SEA, axis, axis, days, 0.45, 20)),
        "almost no noise, 45% cloud": (CLEAN, moving.stack(CLEAN, axis, axis, days, 0.45, 20)),
        "the whole globe": (
            globe,
            moving.stack(globe, np.arange(0, 360, 6.0), np.arange(-87, 88, 6.0), days[:5], 0.2),
        ),
        "slow and noisy, stations": (
            SLOW,
            moving.stations(SLOW, *rng.uniform(0, 43, (2, 150)), range(-20, 30)),
        ),
        "own times": (
            noisy,
            moving.table(noisy, *rng.uniform(0, 43, (2, 7000)), rng.uniform(0, 7, 7000)),
        ),
    }
    for name, (model, ds) in cases.items():
        truth, post = model.conditioned(ds), model.fit(ds, draws=400)
        x, y = (np.linspace(float(ds[c].min()), float(ds[c].max()), 10)[1:] for c in "xy")
        gaps, ratios = moving.errors(truth, post, x, y, [2.0, 3.5])
        places = np.reshape(np.meshgrid(x, y), (2, -1))
        draws = post.womble.at(places.T, quantities=["value"], times=[2, 3]).to_numpy()[:, 0]
        change = np.diff(draws, axis=1)[:, 0].std(axis=0) / truth.sd_of_change(*places, 2, 3)
        report(f"{name}: gap of the mean, rms", rms(gaps).max(), "sd")
        report("  largest error of an sd", 100 * np.abs(ratios - 1).max(), "%")
        report("  sd of a step's change in the draws, over the true one", change.mean())


def recovery():
    model, axis = moving.Model([1.0, 0.2], [0.04, 0.4], 0.02, psi=[0.1, 0.8]), np.arange(80.0)
    post = moving.stack(model, axis, axis, range(20), 0.3).womble.fit(time="time", seed=1)
    for name in ("sigma2", "phi", "psi", "tau2"):
        errors = post[name].median("draw") / getattr(model, name) - 1
        report(f"{name}: worst error of a median", 100 * float(abs(errors).max()), "%")


def pattern():
    """Coverage on a grid, over five sets of 100 sites at nine times."""
    names, axis, times = (
        ["value", "dx", "dy", "dt", "dxt", "dyt"],
        np.linspace(0, 1, 15),
        np.arange(1.0, 10),
    )
    truth, covered = moving.pattern(axis, axis[:, None], times[:, None, None]), []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x, y = rng.random((2, 100))
        z = moving.pattern(x, y, times[:, None])[0] + rng.standard_normal((9, 100))
        ds = xr.Dataset(
            {"z": (("t", "point"), z)}, {"t": times, "x": ("point", x), "y": ("point", y)}
        )
        post = ds.womble.fit(time="t", seed=seed)
        maps = post.womble.maps(xr.Dataset(coords={"x": axis, "y": axis}), quantities=names)
        lower, upper = maps.sel(statistic=["lower", "upper"]).to_numpy()
        covered.append(((lower < truth) & (truth < upper)).mean(axis=(1, 2, 3)))
    for name, least in zip(names, np.min(covered, axis=0), strict=True):
        report(f"least coverage of {name}", least, at_least=0.93)


def speed():
    """A front 8 km wide on cells of 1 km, over seven days with 20% cloud."""
    for km_per_day, warming in ((1.5, 0), (-1, 0.3), (3, 0)):
        post = moving.front(km_per_day, warming).womble.fit(time="time", seed=1)
        lines = post.womble.boundaries(2e-4)
        errors = 100 * np.abs(lines["speed_median"].to_numpy() * 86.4 / km_per_day - 1)
        name = f"{km_per_day} km a day, warming by {warming} K a day"
        report(f"{name}: inner days", errors[1:-1].max(), "%", at_most=10)
        report("  first and last day", errors[[0, -1]].max(), "%")
        report("  lines", len(lines))
        report("  tracks", lines["track_id"].nunique())


def skill(post, truth, **where):
    """The rmse and the 95% coverage at the cells of `truth` that are not NaN."""
    moments = post.womble.moments(quantities=["value"], mask=truth.notnull(), **where)
    mean, sd = moments.to_numpy()[:, 0][:, truth.notnull()]
    errors = mean - truth.to_numpy()[truth.notnull()]
    return rms(errors), np.mean(np.abs(errors) < 1.96 * np.sqrt(sd**2 + float(post["tau2"].mean())))


def under_cloud(part, pairs, along):
    sst = xw.read(SCENES / "alboran_sst.nc")["SST"][part].load()
    seen = sst.copy()
    for day, cloudy in pairs:
        seen[day] = seen[day].where(sst[cloudy].notnull().to_numpy())
    return skill(seen.womble.fit(time=along, seed=1), sst.where(seen.isnull()))


def clouds():
    for name, hidden in HIDDEN.items():
        for along in ("time", None):
            error, covered = under_cloud(*hidden, along)
            report(f"{name}, {'in time' if along else 'days apart'}: rmse", error, "K")
            report("  coverage", covered)
    covered = [under_cloud(part, pairs, "time")[1] for part in THIRDS for pairs in HIDDEN_DAYS]
    for name, share in zip(
        ("least", "median", "most"), np.quantile(covered, [0, 0.5, 1]), strict=True
    ):
        report(f"{len(covered)} more cases in time: {name} coverage", share)


def hours():
    air = xw.read(SCENES / "era5_uk.nc")["t2m"].load()
    seen, hidden = air[::2], air[1:-1:2]
    linear = rms(np.ravel(seen.interp(time=hidden["time"]) - hidden))
    error, covered = skill(seen.womble.fit(time="time", seed=1), hidden, times=hidden["time"])
    report("every second hour, by linear interpolation: rmse", linear, "K")
    report("  in time", error, "K", at_most=round(linear, 3))
    report("  coverage", covered)


def timed(name, work):
    start = time.perf_counter()
    result = work()
    report(name, seconds := time.perf_counter() - start, "s")
    return result, seconds


def cost():
    """All ten Alboran days, fitted and filled over the sea."""
    ds, seconds = xw.read(SCENES / "alboran_sst.nc"), []
    for along in ("time", None):
        ds["SST"][:3, 80:140, 100:160].womble.fit(time=along, seed=0).womble.maps().compute()
        name = "in time" if along else "days apart"
        post, fit = timed(f"{name}: fit", lambda a=along: ds.womble.fit("SST", time=a, seed=1))
        maps = post.womble.maps(mask=ds["mask"] == 1)
        seconds.append([fit, timed("  maps of 14 quantities", maps.compute)[1]])
    report("fitted and filled in time", sum(seconds[0]), "s", at_most=180)
    report("  over the days apart", sum(seconds[0]) / sum(seconds[1]), at_most=5)
    report("  the maps alone", seconds[0][1] / seconds[1][1], at_most=5)


def length():
    """ERA5 from its file to a Zarr store, in a process for each length."""
    for count in (186, 372, 744):
        seconds, peak = run_measured("tests.benchmarks.in_time", "--hours", count)
        report("  the whole process", seconds, "s")
        report("  peak memory", peak, "GB")


def job(count):
    air = xw.read(SCENES / "era5_uk.nc")["t2m"][:count]
    post, _ = timed(f"{count} hours: fit", lambda: air.womble.fit(time="time", seed=1))
    maps = post.womble.maps(quantities=["value", "gradient_magnitude", "dt"])
    with tempfile.TemporaryDirectory() as folder:
        timed("  maps", lambda: maps.womble.to_zarr(f"{folder}/maps.zarr"))


def others():
    """Stations in a table, and the points of a satellite."""
    table = pd.read_csv(SCENES / "pm25.csv").melt(
        ["lat", "long"], [f"X{day}.2023" for day in ("09.29", "09.30", "10.01", "10.02")], "day"
    )
    table["day"] = pd.to_datetime(table["day"], format="X%m.%d.%Y")
    timed(
        "616 values of PM2.5: fit", lambda: xw.from_dataframe(table).womble.fit(time="day", seed=1)
    )
    co2 = xw.read(SCENES / "airs_co2.csv.xz")
    post, _ = timed(
        "AIRS: fit", lambda: co2.womble.fit("co2avgret", time="day", error="co2std", seed=1)
    )
    timed(
        "  two days at 2 degrees",
        post.womble.maps(resolution=2, quantities=["value"], times=[3, 8]).compute,
    )


STUDIES = dense, recovery, pattern, speed, clouds, hours, cost, length, others

if __name__ == "__main__":
    if sys.argv[1:2] == ["--hours"]:
        job(int(sys.argv[2]))
    else:
        for study in STUDIES:
            if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
                study()
