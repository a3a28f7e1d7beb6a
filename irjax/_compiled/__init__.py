"""The solver inside a JAX program, and the objective as one."""
