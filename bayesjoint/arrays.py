"""Names for the array types in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Integers = NDArray[np.intp]
type Mask = NDArray[np.bool_]
#: Real or complex numbers, as a function that is differentiated by a complex step must take.
type Numbers = NDArray[Any]
