"""Simulations, scores and peers by which tdobclean is measured. Run them with `scripts/benchmark`.

No sky or score uses the package's arithmetic: visibilities are direct Fourier sums, and owe nothing to any gridder.
"""
