"""Nodes that move: an online tracker, smoothing, and `track` for whole logs."""
