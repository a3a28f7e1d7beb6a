"""How far the minimum of a sample mean would move with other samples.

Its covariance is H⁻¹ Σ H⁻¹, where H is the Hessian and Σ the covariance of the mean's gradient.
Σ comes from groups of samples. Each gives a *departure* of whatever is measured, scaled so that
the squares of all of them sum to its variance.
"""
