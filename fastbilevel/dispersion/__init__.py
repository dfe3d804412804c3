"""Adjoint plumes: from weather readings in `terrain`, and from a wind field in `flow`."""
