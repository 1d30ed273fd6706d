"""Real data sets that ship with the package, and simulators of the papers' designs."""

from bayesjoint.datasets.binary_designs import simulate_binary
from bayesjoint.datasets.marked_designs import simulate_marked_process
from bayesjoint.datasets.shipped import describe, load, names
from bayesjoint.datasets.survival_designs import simulate_survival

__all__ = ["describe", "load", "names", "simulate_binary", "simulate_marked_process", "simulate_survival"]
