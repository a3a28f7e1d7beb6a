"""The `known` of `tune`: evaluations from elsewhere."""
