"""The local models: what to ask for at x, and the gradient and Hessian that follow."""
