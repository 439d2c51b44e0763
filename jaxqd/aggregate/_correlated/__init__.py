"""Correlated claims and clusters."""
