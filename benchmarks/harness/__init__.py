"""What the benchmarks share: peers, counting cost, caching and reporting."""
