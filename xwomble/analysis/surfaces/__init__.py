"""Step 3: evaluate on grids and at points."""
