"""The quadratic model, and the step that it proposes: free, in a box, or under constraints.

Each form holds the last gradient, and learns from the slopes and curvatures along a stencil's rows.
`Frame` is the usual one, `Limited` is for very many variables, and `Signed` is for general
constraints or a surrogate. They have the same methods. With limits from the simulation the step is
that of `under_limits`, and `Tangent` holds what a verdict needs.
"""
