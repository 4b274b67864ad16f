"""Station gains, fitted together with the sky: arrays in, arrays out."""
