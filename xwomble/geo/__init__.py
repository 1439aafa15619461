"""Coordinates, grids, reference systems, units and geometry."""
