"""Backends whose beliefs are Gaussian."""
