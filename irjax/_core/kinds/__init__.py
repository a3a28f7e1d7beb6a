"""What the iteration does otherwise for constraints, limits, noise and residuals."""
