"""Step 2: fit, and check the fit."""
