"""Simulated counts, and a plain sampler of their posterior that shares no code with xwomble."""

import numpy as np
from scipy import special, stats

from tests import oracle
from tests.samples import points

INVERSE = {"log": np.exp, "logit": special.expit, "probit": special.ndtr}
PRIORS = {
    "sigma2": stats.lognorm(0.6, scale=0.8),
    "phi": stats.lognorm(0.4, scale=3.0),
    "tau2": stats.lognorm(0.8, scale=0.1),
    "beta": stats.norm(0, 1),
}
TARGETS = np.array([[0.3, 0.7, 0.5, 0.2], [0.3, 0.4, 0.8, 0.6]])


def options(link):
    """The arguments of `fit` for what `simulate` gives."""
    if link == "log":
        return {"variable": "z", "family": "poisson", "exposure": "size"}
    return {"variable": "z", "family": "binomial", "trials": "size", "link": link}


def simulate(link, n, rng, most=8, sigma2=0.8, phi=3.0, tau2=0.1, beta=(0.0, 0.0)):
    """Counts `z` of `size` up to `most`, with a covariate `c`; and the gradient at `TARGETS`."""
    sites, c, size = rng.random((2, n)), rng.standard_normal(n), rng.integers(1, most + 1, n)
    factor = np.linalg.cholesky(oracle.gram("matern52", sigma2, phi, tau2, sites))
    white = rng.standard_normal(n)
    mean = INVERSE[link](beta[0] + beta[1] * c + factor @ white)
    z = rng.poisson(size * mean) if link == "log" else rng.binomial(size, mean)
    cross = sigma2 * oracle.cross("matern52", phi, TARGETS, sites)[1:3].reshape(-1, n)
    cross = np.linalg.solve(factor, cross.T).T
    sd = np.sqrt(sigma2 * oracle.local_covariance("matern52", phi)[1, 1] - (cross**2).sum(axis=1))
    gradient = cross @ white + sd * rng.standard_normal(sd.size)
    return points(*sites, z, c=c, size=size), gradient.reshape(2, -1)


def plain_sampler(ds, link, rng, chains, sweeps):
    """Draws under `PRIORS`, by Metropolis steps on the whitened field and on the parameters.

    The columns are log sigma2, log phi, log tau2, the two coefficients, then dx and dy at each
    of the `TARGETS`.
    """
    sites, y, size = np.array([ds["x"], ds["y"]]), ds["z"].to_numpy(), ds["size"].to_numpy()
    n, design = y.size, np.array([np.ones(y.size), ds["c"]])
    distance = np.hypot(*(sites[:, :, None] - sites[:, None]))
    named = [PRIORS[name] for name in ("sigma2", "phi", "tau2")]
    centre, spread = np.log([p.median() for p in named]), np.array([p.args[0] for p in named])

    def factors(theta):
        sigma2, phi, tau2 = np.exp(centre + spread * theta).T[..., None, None]
        a = np.sqrt(5) * phi * distance
        return np.linalg.cholesky(sigma2 * (1 + a + a * a / 3) * np.exp(-a) + tau2 * np.eye(n))

    def fit(factor, white):
        mean = INVERSE[link](white[:, n:] @ design + (factor @ white[:, :n, None])[..., 0])
        if link == "log":
            return (y * np.log(mean) - size * mean).sum(axis=1)
        return (special.xlogy(y, mean) + special.xlog1py(size - y, -mean)).sum(axis=1)

    def nudged(normal, step):
        """A proposal that keeps the standard normal prior."""
        return np.sqrt(1 - step**2) * normal + step * rng.standard_normal(normal.shape)

    theta, white = np.zeros((chains, 3)), np.zeros((chains, n + 2))
    factor, out = factors(theta), []
    height = fit(factor, white)
    for sweep in range(sweeps):
        offer = nudged(theta, 0.4)
        new = fit(other := factors(offer), white)
        moved = np.log(rng.random(chains)) < new - height
        theta[moved], factor[moved], height[moved] = offer[moved], other[moved], new[moved]
        for _ in range(5):
            new = fit(factor, offer := nudged(white, 0.2))
            moved = np.log(rng.random(chains)) < new - height
            white[moved], height[moved] = offer[moved], new[moved]
        if sweep >= sweeps // 4 and sweep % 20 == 0:
            logs = centre + spread * theta
            sigma2, phi, _ = np.exp(logs).T[..., None, None]
            dx, dy = TARGETS[:, :, None] - sites[:, None]
            a = np.sqrt(5) * phi * np.tile(np.hypot(dx, dy), (2, 1))
            variance = 5 / 3 * sigma2 * phi**2
            cross = np.linalg.solve(factor, (-variance * (1 + a) * np.exp(-a) * [*dx, *dy]).mT)
            sd = np.sqrt(variance[:, 0] - (cross**2).sum(axis=1))
            gradient = (white[:, None, :n] @ cross)[:, 0] + sd * rng.standard_normal(sd.shape)
            out.append(np.hstack([logs, white[:, n:], gradient]))
    return np.concatenate(out)


def columns(post):
    """A posterior's draws, as `plain_sampler` gives them."""
    gradient = post.womble.at(TARGETS.T, quantities=["dx", "dy"]).to_numpy()
    logs = np.log([post[name] for name in ("sigma2", "phi", "tau2")]).T
    return np.hstack([logs, post["beta"], gradient.reshape(len(logs), -1)])


def agreement(draws, reference):
    """For each column, the error of the mean in the reference's sds, and the ratio of the sds."""
    sd = reference.std(axis=0)
    return (draws.mean(axis=0) - reference.mean(axis=0)) / sd, draws.std(axis=0) / sd
