"""Tracking robots that report their odometry. docs/odometry.md gives the model."""
