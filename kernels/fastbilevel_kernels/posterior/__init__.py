"""The probability of each cell and rate."""
