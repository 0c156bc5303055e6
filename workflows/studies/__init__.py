"""Monte Carlo studies: scenarios by parameters by methods by seeds."""
