"""Hypothesis tests and comparisons of fits."""
