"""What is known of a mesh beyond what DOLFINx stores. No record keeps its mesh alive."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from .fitting import Surface

#: The translations (translation, coordinate) of the periodic spaces on a mesh.
PERIODS: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()
#: The surfaces that a mesh was curved onto, each with this rank's facets.
SURFACES: WeakKeyDictionary[Mesh, list[Surface]] = WeakKeyDictionary()
