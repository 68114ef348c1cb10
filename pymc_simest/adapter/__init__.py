"""A PyMC model as flat parameters and compiled functions; its mode and Hessian."""
