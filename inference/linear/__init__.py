"""A graph made linear: its normal equations, their factorization, and the least-squares step."""
