"""Beam transforms: thin shells on the science in `slipmend.navigation`."""
