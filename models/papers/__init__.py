"""The simulated scenarios of published papers."""
