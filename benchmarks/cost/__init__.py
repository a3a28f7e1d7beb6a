"""Benchmarks that count evaluations."""
