"""Distributions on a grid of amounts: severities and totals."""
