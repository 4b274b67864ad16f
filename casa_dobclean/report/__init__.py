"""Figures, the HTML page and the mask window. Everything here is drawn from plain arrays."""
