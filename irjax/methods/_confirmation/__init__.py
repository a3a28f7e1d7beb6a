"""What every built-in method does to find each variable's size, and before it claims a minimum."""
