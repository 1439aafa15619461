"""The local solver, for data of any size.

A draw is the posterior mean plus a simulated error. The mean is solved exactly in large windows
(`mean/`). The error is that of kriging a small block from a few *terms*: the observations in and
beside it, and averages of farther ones. A variance is only second order in what the averages
lose, so few terms are enough for it.
"""
