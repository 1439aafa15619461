"""Two fits compared."""
