"""Other samplers' latent fields and labels: nothing counts twice, and nothing is swapped."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from tests.samples import points, raster, scatter

SITES, DRAWS, INTERCEPT, EFFECT = 12, 3, 50.0, 4.0
X, Y, FIELD = scatter(SITES, noise=0)
FIELD -= FIELD.mean()
RNG = np.random.default_rng(1)
ELEVATION, NOISE = RNG.random(SITES), RNG.normal(0, 0.1, SITES)
NAMES = [f"well {letter}" for letter in "qwertyuiopas"]
SHUFFLED = RNG.permutation(SITES)
ONES = np.ones(DRAWS)
KERNEL = {"sigma2": ONES, "phi": 3 * ONES, "tau2": 0.01 * ONES}
PLAIN = points(X, Y, INTERCEPT + FIELD + NOISE, well=NAMES)
SLOPED = points(X, Y, INTERCEPT + EFFECT * ELEVATION + FIELD + NOISE, elev=ELEVATION)


def each_draw(values):
    return np.multiply.outer(ONES, values)


def posterior(ds, draws, **options):
    covariates = ["elev"] * ("elev" in ds)
    options = {"kernel": "matern52", "covariates": covariates, "seed": 0, **options}
    return ds.womble.with_draws(draws, "z", **options)


PYMC = {"eta": ONES, "ls": ONES / 3, "sigma": 0.1 * ONES}
BOTH = each_draw([INTERCEPT, EFFECT])
THETA = pd.DataFrame({"sigma.sq": ONES, "tau.sq": 0.01, "phi": 3})


@pytest.mark.parametrize(
    ("convention", "ds", "draws"),
    [
        ("spWombling", PLAIN, {"z": each_draw(INTERCEPT + FIELD), "beta": INTERCEPT * ONES}),
        ("spWombling", PLAIN, {"z": each_draw(INTERCEPT + FIELD), "nu": [2.5]}),
        ("spWombling", PLAIN, {"post_z": each_draw(FIELD), "post_beta": each_draw([INTERCEPT])}),
        (
            "spWombling",
            SLOPED,
            {"z": each_draw(INTERCEPT + FIELD), "beta0": BOTH[:, 0], "beta": BOTH[:, 1:]},
        ),
        (
            "nimblewomble",
            PLAIN,
            {"beta[0]": INTERCEPT, **{f"z[{i + 1}]": FIELD[i] * ONES for i in SHUFFLED}},
        ),
        (
            "spBayes",
            SLOPED,
            {
                "p.theta.recover.samples": THETA,
                "p.theta.samples": pd.concat([THETA] * 5),
                "p.beta.recover.samples": pd.DataFrame(BOTH, columns=["(Intercept)", "elev"]),
                "p.w.recover.samples": pd.DataFrame(each_draw(FIELD).T),
            },
        ),
        ("pymc", SLOPED, {"latent": each_draw(FIELD), "beta": BOTH}),
        ("pymc", SLOPED, {"latent": each_draw(INTERCEPT + FIELD), "beta": BOTH}),
        ("pymc", SLOPED, {"latent": each_draw(SLOPED["z"].values - NOISE), "beta": BOTH}),
    ],
)
def test_the_mean_counts_once(convention, ds, draws):
    kernel = {"pymc": PYMC, "spBayes": {}}.get(convention, KERNEL)
    post = posterior(ds, kernel | draws, convention=convention)
    values = post.womble.at(ds, quantities=["value"])[:, 0]
    has_mean = any("beta" in key for key in draws)  # or else it is drawn, within the noise
    np.testing.assert_allclose(values, each_draw(INTERCEPT + FIELD), atol=1e-3 if has_mean else 0.1)


def test_a_field_that_misses_the_data_draws_a_warning():
    with pytest.warns(UserWarning, match="by 500 times"):
        posterior(PLAIN, KERNEL | {"z": each_draw(INTERCEPT + FIELD), "beta": INTERCEPT})


def test_nimblewombles_residuals_are_not_taken_for_a_field():
    draws = KERNEL | {"beta[0]": INTERCEPT, "beta[1]": EFFECT, "z": each_draw(FIELD + NOISE)}
    with pytest.warns(UserWarning, match="residual"):
        post = posterior(SLOPED, draws, convention="nimblewomble")
    xr.testing.assert_equal(post, posterior(SLOPED, KERNEL | {"beta": BOTH}))


def on(dim, labels, values):
    return xr.DataArray(each_draw(values), {dim: labels}, ("draw", dim))


def dataset(**arrays):
    return xr.Dataset({name: ("draw", values) for name, values in KERNEL.items()} | arrays)


SWAPPED = [EFFECT, INTERCEPT]


@pytest.mark.parametrize(
    "draws",
    [
        dataset(beta=on("coefficient", ["elev", "intercept"], SWAPPED)),
        dataset(b=on("k", ["elev", "Intercept"], SWAPPED).T).expand_dims(chain=1),
        dataset(beta=on("beta_dim_0", [1, 0], SWAPPED)),
        KERNEL | {"beta": on("k", ["elev", "const"], SWAPPED).T},
        KERNEL | {"beta": pd.DataFrame(each_draw(SWAPPED), columns=["elev", "X.Intercept."])},
        KERNEL | {"beta": pd.DataFrame(each_draw(SWAPPED), columns=["V2", "V1"])},
        KERNEL | {"beta": {"elev": EFFECT * ONES, "(Intercept)": INTERCEPT}},
        KERNEL | {"beta": on("k", ["elev"], [EFFECT]), "intercept": INTERCEPT * ONES},
        pd.DataFrame(KERNEL | {"b[elev]": EFFECT, "b[(Intercept)]": INTERCEPT}),
        pd.DataFrame(KERNEL | {"b_elev": EFFECT, "b_Intercept": INTERCEPT}),
        pd.DataFrame(KERNEL | {"elev": EFFECT, "b0": INTERCEPT}),
        pd.DataFrame(KERNEL | {"beta1": EFFECT, "beta0": INTERCEPT}),
    ],
)
def test_coefficients_are_matched_by_label(draws):
    np.testing.assert_array_equal(posterior(SLOPED, draws)["beta"], BOTH)


@pytest.mark.parametrize("label", ["soil[sand]", "soilsand", "C(soil)[T.sand]", "factor(soil)sand"])
def test_a_categorys_coefficient_in_each_formulas_spelling(label):
    ds = PLAIN.assign(soil=("point", ["clay", "sand"] * (SITES // 2)))
    draws = dataset(beta=on("k", [label, "Intercept"], SWAPPED))
    np.testing.assert_array_equal(posterior(ds, draws, covariates=["soil"])["beta"], BOTH)


@pytest.mark.parametrize(
    ("draws", "covariates", "message"),
    [
        (dataset(beta=on("k", ["slope", "intercept"], SWAPPED)), ["elev"], "'slope' is not a term"),
        (dataset(beta=on("k", ["p", "q"], SWAPPED)), ["elev"], "'p' is not a term"),
        (dataset(beta=on("k", ["elev"], [EFFECT])), [], "'elev' is not a term"),
        (dataset(beta=on("k", ["elev", "elev"], SWAPPED)), ["elev"], "for 'intercept'"),
        (KERNEL | {"elev": ONES, "(Intercept)": ONES}, [], "coefficient for 'elev'"),
        (KERNEL | {"b_elev": ONES, "b_Intercept": ONES}, [], "coefficient for 'elev'"),
        (KERNEL | {"beta0": ONES, "beta": BOTH[:, 1:]}, [], "2 coefficient"),
        (KERNEL | {"intercept": ONES, "beta": ONES}, [], "2 coefficient"),
        (dataset(z=on("site", NAMES, FIELD)), [], "no variable of the data names"),
        (
            dataset(sigma2=on("a", ["p", "q"], [1, 2]), phi=on("b", ["p", "r"], [1, 2])),
            [],
            "same labels",
        ),
    ],
)
def test_labels_that_cannot_be_matched(draws, covariates, message):
    with pytest.raises(ValueError, match=message):
        posterior(SLOPED, draws, covariates=covariates)


def test_components_are_paired_by_label():
    sigma2, phi = on("a", ["broad", "fine"], [4, 1]), on("b", ["fine", "broad"], [9, 2])
    priors = {"sigma2": sigma2[0].to_series(), "phi": phi[0], "tau2": 0.01}
    fitted = PLAIN.womble.fit("z", priors=priors, draws=DRAWS)
    for post in (posterior(PLAIN, dataset(sigma2=sigma2, phi=phi)), fitted):
        np.testing.assert_allclose([post["sigma2"][0], post["phi"][0]], [[4, 1], [2, 9]])


BY_NAME = on("well", NAMES, FIELD).isel(well=SHUFFLED)
NUMBERS = 100 + 7 * np.arange(SITES)


@pytest.mark.parametrize(
    ("ds", "latent"),
    [
        (PLAIN, BY_NAME),
        (PLAIN, BY_NAME.rename(well="site").to_pandas()),
        (PLAIN.assign_coords(point=NUMBERS), on("point", NUMBERS, FIELD)[:, SHUFFLED]),
        (PLAIN.assign_coords(point=SHUFFLED), on("point", SHUFFLED, FIELD).sortby("point")),
        (PLAIN.assign_coords(point=SHUFFLED), on("z_dim_0", range(SITES), FIELD)),
        (PLAIN.assign(kind=("point", NUMBERS % 3)), on("site", range(SITES), FIELD)[:, SHUFFLED]),
        (PLAIN, PLAIN["z"].copy(data=FIELD).expand_dims(draw=DRAWS)[:, SHUFFLED]),
    ],
)
def test_a_latent_field_is_matched_to_its_sites(ds, latent):
    draws = KERNEL | {"z": latent, "beta": INTERCEPT}
    np.testing.assert_array_equal(posterior(ds, draws)["latent"], each_draw(FIELD))
    if "z_dim_0" not in getattr(latent, "dims", ()):
        gappy = ds.assign(z=ds["z"].where(ds["x"] != X[2]))
        with pytest.warns(UserWarning, match="dropped 1"):
            found = posterior(gappy, draws)["latent"]
        np.testing.assert_array_equal(found, each_draw(np.delete(FIELD, 2)))


def test_a_latent_raster_may_be_flipped_transposed_or_in_km():
    ds = raster(lambda x, y: np.where(x + y > 10, x + 3 * y, np.nan) / 100, (3, 4))
    latent = ds["z"].expand_dims(draw=DRAWS)
    bare = latent.drop_vars(["x", "y"]).transpose("x", "draw", "y")
    in_km = latent.drop_vars("spatial_ref").assign_coords(
        {name: (name, latent[name].to_numpy() / 1000, {"units": "km"}) for name in "xy"}
    )
    for given in (latent.sortby("y").transpose("x", "draw", "y"), bare, in_km):
        post = posterior(ds, dataset(z=given, beta=("draw", 0 * ONES)))
        np.testing.assert_array_equal(post["latent"], latent)


LABELLED = pd.Series(SWAPPED, ["elev", "(Intercept)"])


@pytest.mark.parametrize(
    "prior",
    [
        LABELLED,
        LABELLED.to_xarray(),
        {"elev": stats.norm(EFFECT, 1e-6), "intercept": stats.norm(INTERCEPT, 1e-6)},
        stats.norm(LABELLED, 1e-6),
    ],
)
def test_priors_are_matched_by_label(prior):
    priors = {"sigma2": 1, "phi": 3, "tau2": 0.01, "beta": prior}
    post = SLOPED.womble.fit("z", covariates=["elev"], priors=priors, draws=DRAWS)
    np.testing.assert_allclose(post["beta"], BOTH, atol=1e-4)
    with pytest.raises(ValueError, match="'elev' is not a term"):
        SLOPED.womble.fit("z", priors=priors)


def test_a_known_mean_function_is_matched_by_label():
    mean = pd.Series([10.0, 20.0, 30.0], ["clay", "silt", "sand"])
    ds = PLAIN.assign(share=xr.DataArray(mean, dims="trait") + PLAIN["z"] - INTERCEPT)

    def measure(given):
        line = [(0.5, 0.4), (0.5, 0.6)]
        return ds.womble.functional("share", line, dim="trait", mean=given, seed=0)["measure"]

    for given in (mean[::-1], mean[::-1].to_xarray()):
        xr.testing.assert_equal(measure(given), measure(mean.to_numpy()))
    with pytest.raises(ValueError, match="labels of mean"):
        measure(mean.rename(str.upper))
