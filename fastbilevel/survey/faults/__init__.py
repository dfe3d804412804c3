"""Sensors that die, freeze or jump."""
