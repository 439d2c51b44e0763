"""Count tables, file reading and the shipped data sets."""
