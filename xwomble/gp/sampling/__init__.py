"""Draws of the parameters."""
