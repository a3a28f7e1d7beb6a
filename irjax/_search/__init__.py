"""The global search of `tune`. It asks for evaluations, and never makes one."""
