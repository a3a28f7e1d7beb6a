"""Benchmarks that measure time or memory, each against a peer in the same run."""
