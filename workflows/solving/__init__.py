"""Solving a pose graph from a file."""
