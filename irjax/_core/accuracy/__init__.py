"""`x_error`: the first level that gives that error counts as full precision."""
