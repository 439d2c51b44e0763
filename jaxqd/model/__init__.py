"""Families, parameter domains and distributions."""
