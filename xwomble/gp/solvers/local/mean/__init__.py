"""The posterior mean given every observation of a large window, by conjugate gradients.

A solve needs only products with the covariance, and a preconditioner that knows the noise of each
observation. Windows are flat: positions here are 2-D, in the space where the kernel is isotropic.
"""
