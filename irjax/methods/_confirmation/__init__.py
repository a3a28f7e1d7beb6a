"""What a nonsmooth method does to find each variable's size, and before it claims a minimum."""
