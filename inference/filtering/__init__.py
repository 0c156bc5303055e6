"""Recursive estimation: the Kalman filter, its smoother, and sums of Gaussians."""
