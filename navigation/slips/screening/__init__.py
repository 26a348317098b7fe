"""What lies behind `Screener`: the receiver's clock and code position, and the search for jumps."""
