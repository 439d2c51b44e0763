"""Two counts with a common part, and their fit."""
