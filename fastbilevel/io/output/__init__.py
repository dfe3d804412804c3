"""Plumes and maps, written to files."""
