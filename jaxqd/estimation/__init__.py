"""Estimators, the solver and fit results."""
