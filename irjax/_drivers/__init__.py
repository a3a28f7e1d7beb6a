"""The loops around the iteration, and the calls of the objective."""
