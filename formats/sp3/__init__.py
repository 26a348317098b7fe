"""SP3 precise orbits."""
