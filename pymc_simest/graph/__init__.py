"""PyTensor tools: reading values off graphs, the NumPy mode, and Ops around kernels."""
