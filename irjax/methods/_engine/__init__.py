"""The smooth engine: Newton's method on values, gradients or residuals. Start with `engine`."""
