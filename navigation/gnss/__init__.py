"""Orbits, the range model, its corrections, and positioning."""
