"""The loop on the host, which serves a plain call, a study and a search."""
