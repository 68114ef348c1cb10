"""Classical estimators of a PyMC model."""
