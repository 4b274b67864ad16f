"""Self-calibration: its rounds, and the calibrated copy of the data."""
