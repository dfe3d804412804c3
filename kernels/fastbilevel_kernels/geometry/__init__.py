"""Discs and pixels."""
