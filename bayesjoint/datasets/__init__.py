"""Real data sets that ship with the package, and simulators of the papers' designs."""

from bayesjoint.datasets.shipped import describe, load, names
from bayesjoint.datasets.simulated import simulate_binary, simulate_marked_process, simulate_survival

__all__ = ["describe", "load", "names", "simulate_binary", "simulate_marked_process", "simulate_survival"]
