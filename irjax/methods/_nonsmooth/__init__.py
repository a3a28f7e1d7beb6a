"""What the nonsmooth methods share. Start with `cycle`.

Each threshold here says whether it follows from theory or was tuned on the benchmarks.
"""
