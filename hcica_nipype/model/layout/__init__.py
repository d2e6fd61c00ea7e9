"""How the data lie in memory, and the passes of the kernels over them. Internal."""
