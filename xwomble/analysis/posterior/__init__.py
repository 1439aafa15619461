"""What the fit writes, and the later steps read."""
