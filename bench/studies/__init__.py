"""Accuracy on simulated releases."""
