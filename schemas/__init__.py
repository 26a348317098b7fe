"""The records that pass between stages, and the layout of the output tables."""
