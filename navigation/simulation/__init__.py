"""Simulated trajectories, sensors and observations."""
