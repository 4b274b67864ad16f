"""Image the EHT's public file of M87*, and draw the figure of docs/m87.md.

python benchmarks/m87_ring.py SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from casa_dobclean import tdobclean
from casa_dobclean.casa.images import Images

FIGURE = Path(__file__).resolve().parent.parent / "docs" / "figures" / "m87.png"
PIXELS, CELL = 128, 2.0  # µas
SHOWN = 70.0  # µas from the centre
TITLES = {"": "As delivered", "auto": "selfcal='auto'"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("uvfits", type=Path)
    parser.add_argument("--figure", type=Path, default=FIGURE)
    arguments = parser.parse_args()
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for axes, (selfcal, title) in zip(figure.subplots(1, 2), TITLES.items(), strict=True):
        with tempfile.TemporaryDirectory() as folder:
            start, name = time.process_time(), f"{folder}/m87"
            call = {"stokes": "pseudoI", "imsize": PIXELS, "cell": f"{CELL}uas", "selfcal": selfcal}
            result = tdobclean(vis=arguments.uvfits, imagename=name, **call)
            print(f"{title}: {result['flux']:.2f} Jy, {time.process_time() - start:.0f} s of processor time")
            with Images(name) as images:
                model = images.read(".model") * 1e3 / CELL**2
        low, high = (np.array([0, PIXELS]) - PIXELS // 2 - 0.5) * CELL
        shown = axes.imshow(model.T, origin="lower", cmap="afmhot", vmin=0, extent=(-low, -high, low, high))
        axes.set(title=title, xlim=(SHOWN, -SHOWN), ylim=(-SHOWN, SHOWN), xlabel="East (µas)", ylabel="North (µas)")
        figure.colorbar(shown, label="mJy / µas²")
    figure.savefig(arguments.figure, dpi=80)


if __name__ == "__main__":
    main()
