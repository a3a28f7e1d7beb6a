"""Users' arguments, checked and read into one scaled vector."""
