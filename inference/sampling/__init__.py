"""Markov chain Monte Carlo that crosses between modes."""
