"""Minimising a model under constraints, and finding a point that meets them."""
