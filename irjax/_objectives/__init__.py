"""Objectives that bring their own levels."""
