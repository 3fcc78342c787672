"""Type names shared by all layers."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Label = Hashable
Seed = int | np.random.Generator | np.random.SeedSequence | None
