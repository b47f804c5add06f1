"""The model in plain NumPy, which the compiled cell is tested against."""
