"""The global search of `tune`. It asks for rounds of evaluations, and never makes one."""
