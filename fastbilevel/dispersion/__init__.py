"""Adjoint plumes from a wind field or from weather readings. Not public."""
