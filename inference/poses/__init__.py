"""Poses and angles: a start that needs no guess, and the chart in which backends see them."""
