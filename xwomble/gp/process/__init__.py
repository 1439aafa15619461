"""The process before it meets data."""
