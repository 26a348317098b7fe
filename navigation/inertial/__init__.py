"""Strapdown navigation, alignment, and the 18-state filter."""
