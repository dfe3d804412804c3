"""Vectors, threads and calls by address: all that touches LLVM."""
