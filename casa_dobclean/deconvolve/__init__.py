"""The minor cycle: arrays in, arrays out. NumPy and SciPy only."""
