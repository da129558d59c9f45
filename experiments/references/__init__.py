"""Reference solutions in NumPy and SciPy alone. They share no code with the solver."""
