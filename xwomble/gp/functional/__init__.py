"""The mathematics of functional wombling."""
