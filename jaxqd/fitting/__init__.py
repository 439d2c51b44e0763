"""`fit`, `regress`, `compare`, formulas, and their results."""
