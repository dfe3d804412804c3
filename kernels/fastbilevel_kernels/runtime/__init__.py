"""Vectors, threads and calls by address: what the kernels are written with."""
