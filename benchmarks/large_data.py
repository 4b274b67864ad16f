"""Ten million visibilities: tdobclean beside tclean, and two workers beside one single-threaded process.

python benchmarks/large_data.py              # about five minutes
python benchmarks/large_data.py --rounds 1
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from harness import cost_of, referee, scratch

IMAGE = {"imsize": 512, "cell": "900mas", "pblimit": -1e-6, "weighting": "briggs", "robust": 0.5}


def observe(folder: Path) -> tuple[str, float]:
    """The data of the everyday job 'many-visibilities', and the noise of their image in Jy/beam."""
    everyday = referee("everyday")
    case = everyday.Case("vla.c.cfg", "VLA", 5, 30, 2.5, 20, 512, 900, 0.1, np.zeros)
    sources = np.column_stack([np.geomspace(5e-3, 3e-4, 12), np.random.default_rng(1).integers(-150, 150, (12, 2))])
    frequencies = 5e9 + 2e6 * np.arange(64)
    data = everyday.record(case, folder / "v.ms", lambda u, v, _: everyday.points(case, sources, u, v), frequencies)
    return data.vis, data.noise


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3, help="taken in turn, since a machine's speed drifts")
    rounds, read, seconds = parser.parse_args().rounds, referee("everyday").read, []
    with scratch() as folder:
        vis, noise = observe(folder)
        runs = {
            "tclean": ("tclean", None, {"niter": 100_000, "threshold": f"{5 * noise}Jy"}),
            "tdobclean": ("tdobclean", None, {}),
            "one-thread": ("tdobclean", 1, {}),
            "two-workers": ("tdobclean", None, {"parallel": True, "nworkers": 2}),
        }
        for number in range(rounds):
            seconds.append({})
            for name, (task, threads, options) in runs.items():
                cost = cost_of(task, threads, vis=vis, imagename=folder / f"{name}{number}", **IMAGE, **options)
                seconds[-1][name] = cost.seconds
                print(f"{name}: {cost}", flush=True)
        gap = abs(read(f"{folder}/two-workers0.image") - read(f"{folder}/one-thread0.image")).max() / noise
    print(f"Time over tclean's: {np.median([s['tdobclean'] / s['tclean'] for s in seconds]):.2f}, in the median")
    print(f"Two workers are {np.median([s['one-thread'] / s['two-workers'] for s in seconds]):.2f} times as fast")
    print(f"Their image differs from the single process's by at most {gap:.1g} times the noise")


if __name__ == "__main__":
    main()
