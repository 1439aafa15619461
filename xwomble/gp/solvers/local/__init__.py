"""The local predictor, for data of any size.

Each block of the domain is kriged from *terms*: the observations in and beside it, and averages
of farther ones. Pathwise conditioning gives honest intervals with any linear predictor, so what
the averages lose can only widen them.
"""
