"""The collective model."""
