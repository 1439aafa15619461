"""A raster smoothed over more cells than a block's own terms can follow.

The raster is summed up once, patch by patch, into a filtered mean on a coarse lattice and counts of
its observations. All later work is in steps of the smoothing's length, so a wider one is cheaper.
The mean is a quadrature of the unsmoothed mean. The errors are those of finite volumes.
"""
