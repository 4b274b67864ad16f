"""Gaussian components: DoB bands find the emission, and all are fitted together."""
