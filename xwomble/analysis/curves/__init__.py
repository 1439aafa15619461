"""Step 4: measure and find curves."""
