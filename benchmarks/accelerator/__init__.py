"""A check of irjax on JAX's default device, such as a GPU or a TPU."""
