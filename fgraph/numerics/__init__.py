"""Numerics that every layer shares: precision, padding, small matrices and Gaussians."""
