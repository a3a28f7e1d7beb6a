"""Inexact Restoration as one pure transition. Start with `algorithm`, then `stages`."""
