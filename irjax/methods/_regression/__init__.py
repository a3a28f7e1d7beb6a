"""The parts of `method="regression"`."""
