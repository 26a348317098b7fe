"""What the reader and the writer share: the values of Q, and the order of the sigmas."""

NO_SOLUTION, SINGLE, DEAD_RECKONING = 0, 5, 7

# A file's sigmas and cross terms, as elements of the covariance.
TERM_ROWS, TERM_COLUMNS = [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]
NORTH_EAST_UP = [1, 0, 2]
