"""Random numbers addressed by a key and a position.

The numbers behind a draw depend only on its key, never on chunks, on the order of work or on
NumPy's generators, whose streams may change between versions. Saved posteriors rely on this
file: a change to it changes their draws.
"""

import hashlib

import numpy as np
from scipy.special import ndtri

from xwomble.gp.compiled import Array


def key(*parts: int | str) -> int:
    """A 64-bit key for a sequence of labels."""
    text = "\x1f".join(str(part) for part in parts)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def uniform(stream: int, positions: Array) -> Array:
    """The stream's numbers in (0, 1) at integer positions, by the SplitMix64 generator."""
    z = np.uint64(stream) + (positions.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return (((z ^ (z >> 31)) >> 12) + 0.5) * 2.0**-52


def normal(stream: int, positions: Array) -> Array:
    """The stream's standard normal numbers at integer positions."""
    return ndtri(uniform(stream, positions))
