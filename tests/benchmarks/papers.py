"""The studies of the two Halder papers, run again. It prints the tables of docs/validation.md."""

import warnings

import contourpy
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import stats

import xwomble as xw
from tests.samples import DATA, LINEAR
from tests.test_fit import published_fit

REPLICATES = 10
#: RMSE of dx, dy, dxx, dxy and dyy in Tables 6 and 7 of Halder, Banerjee & Dey.
PRINTED = {
    (1, 100): (9.74, 9.86, 150.82, 91.49, 180.38),
    (1, 500): (6.66, 6.84, 127.99, 68.11, 126.71),
    (1, 1000): (5.64, 6.45, 97.16, 61.54, 114.97),
    (2, 100): (16.12, 11.49, 258.91, 159.54, 183.54),
    (2, 500): (7.04, 7.39, 179.23, 98.39, 169.19),
    (2, 1000): (6.19, 6.21, 167.27, 93.21, 163.44),
}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def fit_pattern(which, n, seed):
    ds = xw.tutorial.pattern(which, n, seed=seed)
    if which == "ring":
        phi, sigma2, tau2 = stats.uniform(0, 10), stats.invgamma(1), stats.invgamma(2)
    else:
        low = 3 / np.hypot(*(ds[c].data[:, None] - ds[c].data for c in "xy")).max()
        phi, sigma2 = stats.uniform(low, 30 - low), stats.invgamma(2)
        tau2 = stats.invgamma(2, scale=0.1)
    priors = {"phi": phi, "sigma2": sigma2, "tau2": tau2, "beta": stats.norm(0, 1000)}
    return ds, ds.womble.fit(priors=priors, seed=seed)


def scored(draws, truth):
    """The error of the posterior median, and whether the 95% interval covers the truth."""
    median, low, high = draws.womble.summary().sel(statistic=["median", "lower", "upper"]).data
    return median - truth, (low <= truth) & (truth <= high)


def true_totals(which, result):
    """The measures of each segment on the noise-free pattern, shape (measure, segment)."""
    t, w = np.polynomial.legendre.leggauss(12)
    t = xr.DataArray((t + 1) / 2, dims="node")
    dx, dy = (result[f"{c}_stop"] - result[f"{c}_start"] for c in "xy")
    truth = xw.tutorial.pattern_truth(which, result["x_start"] + dx * t, result["y_start"] + dy * t)
    _, gx, gy, hxx, hxy, hyy = truth.data @ w / 2
    dx, dy, length = dx.data, dy.data, result["segment_length"].data
    return np.array([gx * dy - gy * dx, (hxx * dy**2 - 2 * hxy * dx * dy + hyy * dx**2) / length])


def level_curve(which, level, near):
    """The true contour nearest a point, with higher ground on its right."""
    axis = xr.DataArray(np.linspace(*((-10, 10) if which == "ring" else (0, 1)), 200))
    z = xw.tutorial.pattern_truth(which, axis.rename(dim_0="x"), axis.rename(dim_0="y"))[0]
    lines = contourpy.contour_generator(axis, axis, z).lines(level)
    lines = [shapely.LineString(line[::-1]) for line in lines]
    return min(lines, key=shapely.Point(near).distance)


def curve_table(which, posteriors, curves):
    row(
        "curve",
        "measure",
        "true average",
        "median, first replicate (95%)",
        "RMSE",
        "covered",
        "segments covered",
    )
    results = [post.womble.along(list(curves.values())).compute() for post in posteriors]
    first = results[0]
    totals, owner = true_totals(which, first), first["segment_curve"].data
    truth = np.array([np.bincount(owner, t) for t in totals]) / first["length"].data
    errors, covered = np.array([scored(r["average"], truth) for r in results]).swapaxes(0, 1)
    pieces = np.mean([scored(r["segment_total"], totals)[1] for r in results], axis=0)
    shown = first["average"].quantile([0.5, 0.025, 0.975], "draw").data
    for j, name in enumerate(curves):
        for i, measure in enumerate(first["measure"].data):
            estimate = "{:.1f} ({:.1f}, {:.1f})".format(*shown[:, i, j])
            rmse = np.sqrt(np.mean(errors[:, i, j] ** 2))
            hits = f"{covered[:, i, j].sum():.0f}/{len(results)}"
            row(
                name,
                measure,
                f"{truth[i, j]:.1f}",
                estimate,
                f"{rmse:.1f}",
                hits,
                f"{pieces[i, owner == j].mean():.2f}",
            )


def patterns():
    row("pattern", "L", *(f"{q}: RMSE (printed), coverage" for q in LINEAR[1:]))
    kept = {}
    for (which, n), printed in PRINTED.items():
        fits = [fit_pattern(which, n, seed) for seed in range(REPLICATES)]
        kept[which, n] = [post for _, post in fits]
        each = [
            scored(p.womble.at(ds, quantities=LINEAR[1:]), ds["truth"].data[1:]) for ds, p in fits
        ]
        errors, covered = np.array(each).swapaxes(0, 1)
        rmse, coverage = np.sqrt(np.mean(errors**2, axis=2)).mean(axis=0), covered.mean(axis=(0, 2))
        cells = zip(rmse, printed, coverage, strict=True)
        row(which, n, *(f"{a:.1f} ({b:.1f}), {c:.3f}" for a, b, c in cells))
    curves = {
        "A": level_curve(1, -18, (1 / 2, 1 / 3)),
        "B": level_curve(1, 18, (1 / 6, 2 / 3)),
        "C": level_curve(1, 15, (5 / 6, 2 / 3)),
        "D": xw.bezier([(0.3, 0.1), (0.4, 0.3), (0.25, 0.5), (0.35, 0.7)], segments=30),
    }
    for n in (100, 500):
        print(f"\nCurves on pattern 1, L = {n}")
        curve_table(1, kept[1, n], curves)


def ring():
    print("\nThe ring, on the paper's grid")
    posteriors = [fit_pattern("ring", 100, seed)[1] for seed in range(REPLICATES)]
    x, y = np.reshape(np.meshgrid(np.arange(-9.0, 10), np.arange(-9.0, 10)), (2, -1))
    x, y = (xr.DataArray(c[np.hypot(x, y) > 0], dims="point") for c in (x, y))
    truth = xw.tutorial.pattern_truth("ring", x, y).data[1:]
    each = [
        scored(p.womble.at(np.column_stack([x, y]), quantities=LINEAR[1:]), truth)
        for p in posteriors
    ]
    errors, covered = np.array(each).swapaxes(0, 1)
    row("", *LINEAR[1:])
    row("RMSE", *np.sqrt(np.mean(errors**2, axis=2)).mean(axis=0).round(2))
    row("coverage", *covered.mean(axis=(0, 2)).round(3))
    for name in ("sigma2", "phi", "tau2"):
        print(name, np.median([post[name].median() for post in posteriors]).round(3))
    curve_table("ring", posteriors, {"level -15": level_curve("ring", -15, (4, 0))})


def meuse():
    print("\nThe Meuse bank")
    row("metal", "measure", "part", "segments", "average (95% HPD)")
    bank = pd.read_csv(DATA / "meuse/meuse_riv.csv").to_numpy()[20:68] / 10
    for metal in ("cadmium", "zinc"):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # it skirts the data
            result = published_fit(DATA, metal, 2000).womble.along(bank).compute()
        whole = result.womble.summary(interval="hpd")["average"].isel(curve=0)
        pooled = result.womble.runs(interval="hpd", by="sign").womble.summary(interval="hpd")
        parts = [
            (m, "whole", result.sizes["segment"], whole.sel(measure=m))
            for m in whole["measure"].data
        ]
        parts += [
            (r["measure"].item(), f"{r['sign'].item():+}", r["segments"].item(), r)
            for r in pooled["average"].T
        ]
        for *labels, summary in parts:
            numbers = summary.sel(statistic=["median", "lower", "upper"]).data
            row(metal, *labels, "{:.4f} ({:.4f}, {:.4f})".format(*numbers))


if __name__ == "__main__":
    meuse()
    ring()
    patterns()
