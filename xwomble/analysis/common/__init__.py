"""What every step of an analysis shares."""
