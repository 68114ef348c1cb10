"""numba functions over plain arrays. They check nothing that Python can check first."""
