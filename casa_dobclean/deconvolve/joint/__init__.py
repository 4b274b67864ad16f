"""Planes that share a sky, fitted together: neighbouring channels, and Q, U and V with the help of I."""
