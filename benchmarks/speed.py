"""Time the whole task beside tclean and WSClean, on the referee's skies and on real observations.

python benchmarks/speed.py                 # about ten minutes; needs Debian's wsclean
python benchmarks/speed.py --no-peers
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

from harness import geometric_mean, minor_cycle_clock, referee, scratch

SKY_PEERS = ("tclean-multiscale-briggs", "wsclean-briggs")
REAL_PEERS = ("tclean-multiscale",)


def race(name: str, measure: Callable[[str], dict[str, float]], peers: tuple[str, ...]) -> list[float]:
    """Print one row, and return our time over each peer's."""
    with minor_cycle_clock() as minor_seconds:
        scores = measure("tdobclean")
        ours = scores.pop("seconds")
        share = 1 - minor_seconds() / ours
    theirs = [measure(peer)["seconds"] for peer in peers]
    versus = "".join(f"  {peer} {time:5.1f} s ({ours / time:.2f})" for peer, time in zip(peers, theirs, strict=True))
    quality = " ".join(f"{key} {value:.3f}" for key, value in scores.items())
    print(f"{name:<19} {ours:4.1f} s, CASA's share {share:.0%}{versus}  [{quality}]", flush=True)
    return [ours / time for time in theirs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--no-peers", action="store_true")
    sky_peers, real_peers = ((), ()) if parser.parse_args().no_peers else (SKY_PEERS, REAL_PEERS)
    cases, compare, real = referee("cases"), referee("compare"), referee("real")
    ratios = []
    for name, case in cases.CASES.items():
        with scratch() as folder:
            cases.simulate(case, folder / "case.ms")
            ratios.append(race(name, partial(compare.measure, case, folder / "case.ms"), sky_peers))
    for peer, column in zip(sky_peers, zip(*ratios, strict=True), strict=True):
        print(f"Time over {peer}: geometric mean {geometric_mean(list(column)):.2f}, worst {max(column):.2f}")
    for name, observation in real.SETS.items():
        with scratch() as folder:
            race(name, partial(real.measure, observation, *real.split_in_time(observation, folder)), real_peers)


if __name__ == "__main__":
    main()
