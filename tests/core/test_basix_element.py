import basix
import numpy as np
import pytest
from known import slow

import basix_cm

ELEMENTS = [
    ("interval", 3, 1, 1e-13),
    ("interval", 7, 2, 1e-12),
    ("triangle", 5, 1, 1e-12),
    ("triangle", 10, 2, 1e-10),
    ("triangle", 13, 3, 1e-8),
    ("tetrahedron", 9, 1, 1e-10),
    ("tetrahedron", 11, 1, 1e-10),
    slow("tetrahedron", 17, 2, 1e-5),
]


@pytest.mark.parametrize(("cell", "degree", "smoothness", "tolerance"), ELEMENTS)
def test_basix_tabulates_the_nodal_basis(cell, degree, smoothness, tolerance):
    element = basix_cm.create_element(cell, degree, smoothness)
    basis = basix_cm.NodalBasis(basix.geometry(element.cell_type), degree, smoothness)
    points = basix.make_quadrature(element.cell_type, 5)[0]
    ours, theirs = basis.tabulate(2, points), element.tabulate(2, points)[..., 0]
    assert np.all(np.abs(ours - theirs) <= tolerance * np.abs(ours).max(axis=(1, 2), keepdims=True))
    assert element.entity_dofs == basis.entity_dofs
    assert (element.dim, element.degree) == (basis.dim, degree)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_interpolation_matrix_applies_the_functionals(cell):
    element = basix_cm.create_element(cell)
    order, points = element.interpolation_nderivs, element.points
    polynomials = basix.polynomials.tabulate_polynomial_set(
        element.cell_type, basix.PolysetType.standard, element.degree, order, points
    )
    # Basix's columns run over points, and within a point over derivatives.
    dual = element.interpolation_matrix @ polynomials.transpose(2, 0, 1).reshape(-1, element.dim)
    assert np.allclose(dual.T, element.dual_matrix, rtol=1e-10, atol=1e-6)
    assert np.allclose(element.coefficient_matrix @ dual.T, np.eye(element.dim), atol=1e-6)


def test_points_are_those_of_the_functionals():
    element = basix_cm.create_element("tetrahedron")
    functionals = basix_cm.NodalBasis(basix.geometry(element.cell_type)).functionals
    found = {tuple(point.round(12)) for point in element.points}
    assert found == {tuple(functional.point.round(12)) for functional in functionals}


@pytest.mark.parametrize("cell", ["triangle", basix.CellType.tetrahedron])
def test_custom_element_args_give_the_same_element(cell):
    built = basix.create_custom_element(**basix_cm.custom_element_args(cell))
    assert np.array_equal(
        built.coefficient_matrix, basix_cm.create_element(cell).coefficient_matrix
    )


def test_ufl_element_describes_itself():
    element = basix_cm.ufl.element("tetrahedron", smoothness=4, shape=(3,))
    assert (element.degree, element.smoothness, element.dim) == (33, 4, 3 * 7140)
    assert element == basix_cm.ufl.element(basix.CellType.tetrahedron, 33, 4, [3])
    assert element != basix_cm.ufl.element("tetrahedron", 33, 3, (3,))
    assert basix_cm.ufl.element("triangle").basix_element.dim == 21
