"""The probability of the data, given a kernel."""
