"""Users' code as programs, which are traced afresh at each call and compiled once.

`jax.jit` knows a function by identity, so it misses a change in what the function reads, and a
cache that holds the function keeps its data alive. Here a compilation is known by what the trace
shows, and holds no function of the user's.
"""
