"""RINEX 2, 3 and 4, and the fixed-column text that SP3 and clock files share with it."""
