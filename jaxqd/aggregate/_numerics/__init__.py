"""Convolutions, transforms, recursions and grids that every model uses."""
