"""What may be done to a model once it has converged."""
