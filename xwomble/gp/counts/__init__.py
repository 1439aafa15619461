"""Poisson and binomial data."""
