"""The minor cycle: arrays in, arrays out. NumPy and SciPy only."""

from .cycle import minor_cycle
from .problem import Plane, Settings, State, Step, Stop

__all__ = ["Plane", "Settings", "State", "Step", "Stop", "minor_cycle"]
