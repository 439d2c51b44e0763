"""Sampled frequency tables and simulation studies."""
