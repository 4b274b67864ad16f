"""The minor cycle: arrays in, arrays out. NumPy and SciPy only."""

from .convolve import Convolver
from .dictionary.atoms import Atom, Dictionary, build_dictionary
from .dictionary.widths import longest_baseline, widths_from_gaps
from .doubt.assessment import assess
from .doubt.source_moments import MeasuredSource
from .joint.together import FEWEST_CHANNELS
from .minor import minor_cycle
from .postprocess.finishing import clip_and_blur, hogbom
from .postprocess.scales import MEASURED, measured_share, missing_scales, split_by_scale
from .problem import COMPONENT_COLUMNS, Plane, Settings, State, Step, Stop
from .refit.coverage import Coverage
from .scene import fit_scene, fit_together
from .statistics import image_noise, robust_rms

__all__ = [
    "COMPONENT_COLUMNS",
    "FEWEST_CHANNELS",
    "MEASURED",
    "Atom",
    "Convolver",
    "Coverage",
    "Dictionary",
    "MeasuredSource",
    "Plane",
    "Settings",
    "State",
    "Step",
    "Stop",
    "assess",
    "build_dictionary",
    "clip_and_blur",
    "fit_scene",
    "fit_together",
    "hogbom",
    "image_noise",
    "longest_baseline",
    "measured_share",
    "minor_cycle",
    "missing_scales",
    "robust_rms",
    "split_by_scale",
    "widths_from_gaps",
]
