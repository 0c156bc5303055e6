"""Expectation propagation: Gaussian beliefs that match the moments of the true factors."""
