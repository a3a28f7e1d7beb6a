"""Tools around a run: audit it, compare its levels, plot it."""
