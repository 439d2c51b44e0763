"""`simulate`, grids of studies, and their files."""
