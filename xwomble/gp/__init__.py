"""Gaussian-process mathematics on plain arrays: NumPy, SciPy and numba only."""
