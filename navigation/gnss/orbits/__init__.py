"""What lies behind `Sky`: broadcast and precise orbits and clocks, and satellite antennas, laid out for look-up."""
