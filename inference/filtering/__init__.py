"""Recursive estimation: the Kalman filter, its smoother, and a search for modes."""
