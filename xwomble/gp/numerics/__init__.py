"""Tools with no statistics in them."""
