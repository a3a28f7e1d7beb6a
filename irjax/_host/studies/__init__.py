"""The lanes of a study with a JAX objective: on the host, on the devices, and over processes."""
