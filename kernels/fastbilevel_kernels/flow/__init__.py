"""Finite volumes on any mesh, and a solver for several sources at once."""
