"""Judging backends: against a reference posterior, the truth, simulations and a bound."""
