"""The methods that use residuals or gradients, and what they share."""
