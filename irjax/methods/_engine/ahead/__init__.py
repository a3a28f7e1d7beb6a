"""With workers: what the engine has evaluated before it needs it."""
