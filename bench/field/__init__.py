"""Accuracy on real releases."""
