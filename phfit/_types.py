"""Type names shared by all layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Label = Any
Seed = int | np.random.Generator | np.random.SeedSequence | None
