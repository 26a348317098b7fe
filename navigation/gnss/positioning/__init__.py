"""The precise trajectory: a filter and smoother on repaired phases, against any number of references."""
