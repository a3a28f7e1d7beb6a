"""Searches against the clock: tasks that take their time, and pools of workers to run them on."""
