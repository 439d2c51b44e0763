"""Regression: covariates acting on the parameters of any family."""
