"""Changes of coordinates, a file for each."""

from bayesjoint.parameters.transforms.base import Reparametrization as Transform

__all__ = ["Transform"]
