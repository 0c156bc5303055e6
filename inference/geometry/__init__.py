"""Geometry that backends share, for the factors that imply a distance between two variables.

It rests on that ability of a measurement and on no class, so users' own functions get it too.
"""
