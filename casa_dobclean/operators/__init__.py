"""The linear operators of the measurement equation: the non-uniform FFT and the Hessian."""
