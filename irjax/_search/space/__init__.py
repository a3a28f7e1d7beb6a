"""The `space` of `tune`: its variables, and its points as vectors."""
