"""A cube's weights are its own, whatever else is imaged in the same folder."""

import contextlib
from dataclasses import replace
from pathlib import Path

from peers import assert_close
from simulation import ALMA, Source, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.imager import synthesis
from casa_dobclean.casa.tools import closing
from casa_dobclean.interface.checking import check


def test_weights_that_another_run_keeps_in_the_folder_are_not_taken_up():
    vis = simulate("a.ms", [Source(1.0)], replace(ALMA, channels=(2,), integration=1800.0))
    options = {"vis": vis, "imsize": 32, "cell": ALMA.cell, "specmode": "cube", "weighting": "briggs", "niter": 0}
    tdobclean(imagename="alone", **options)
    with contextlib.ExitStack() as stack:
        other = check(options | {"imagename": "other", "imsize": 128})
        stack.enter_context(closing(synthesis(other, "other", None))).makepsf()
        theirs = list(Path().glob("IMAGING_WEIGHT_*"))
        tdobclean(imagename="beside", **options)
        assert_close(read_image("beside.psf"), read_image("alone.psf"))
        assert list(Path().glob("IMAGING_WEIGHT_*")) == theirs != []
