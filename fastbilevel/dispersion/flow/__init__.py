"""Plumes among buildings, from a flow field. Not public.

Start in `transport`, whose `TransportOperator` takes a wind through these steps:

1. `quantities`: which of its fields are the velocity and the diffusivity.
2. `cells`: the wind as a `Flow` of cells and faces. A Dataset gets there by `wind` and
   `rectilinear`, and a mesh by `mesh_flow`, `mesh_faces` and `mesh_boundary`.
3. `scheme`: the matrices of advection and diffusion.
4. `sampling`: the weights by which a sensor reads the cells.
5. `linear_solver`, with `multigrid`: the solves.

`adjoint` makes one solve for each sensor's plume, and `transient` steps in time.
"""
