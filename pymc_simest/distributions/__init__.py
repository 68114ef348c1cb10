"""PyMC distributions, covariance priors and their PyTensor Ops."""
