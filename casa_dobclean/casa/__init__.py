"""The only code that imports CASA."""
