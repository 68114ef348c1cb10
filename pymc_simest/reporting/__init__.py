"""What can be read from a fit or a posterior."""
