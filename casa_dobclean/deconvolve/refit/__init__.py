"""The default minor cycle: DoB bands find the emission, and all Gaussians are fitted together."""
