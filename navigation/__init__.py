"""The science, with no Beam and no I/O."""
