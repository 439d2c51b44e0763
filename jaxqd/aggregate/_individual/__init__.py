"""The individual model."""
