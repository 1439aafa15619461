"""Step 1: check the data."""
