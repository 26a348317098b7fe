"""Cycle-slip detection and repair."""
