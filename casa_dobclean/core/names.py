"""The suffixes of the images that tclean also writes."""

IMAGES = (".psf", ".sumwt", ".weight", ".pb", ".residual", ".model", ".mask", ".image", ".image.pbcor")
MODEL_ERROR = ".model.error"  # ours alone, but made plane by plane like those
