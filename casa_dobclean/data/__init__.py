"""What the data are: their selection, a sample, the noise, and the grid that suits them."""
