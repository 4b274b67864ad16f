"""The task: its parameters and the order of one run."""
