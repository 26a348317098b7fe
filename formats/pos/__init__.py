"""RTKLIB solution files (.pos)."""
