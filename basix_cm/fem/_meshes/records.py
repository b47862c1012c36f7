"""What is known of a mesh beyond what DOLFINx stores. No record keeps its mesh alive."""

from weakref import WeakKeyDictionary, ref

import numpy as np
from dolfinx.mesh import Mesh

from .fitting import Surface

#: The translations (translation, coordinate) of the periodic spaces on a mesh.
PERIODS: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()
#: The surfaces that a mesh was curved onto, each with this rank's facets.
SURFACES: WeakKeyDictionary[Mesh, list[Surface]] = WeakKeyDictionary()
#: This rank's facets whose shape is the body's. Others may have been bent to untangle cells.
SHAPED: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()
#: The mesh that one was refined from, and the global number of each cell's parent there.
PARENTS: WeakKeyDictionary[Mesh, tuple[ref[Mesh], np.ndarray]] = WeakKeyDictionary()
