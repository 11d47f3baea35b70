"""Building rows from the log, comparing them with the live rows, and applying the difference."""
