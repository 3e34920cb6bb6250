"""Atoms: convex sets of flat vectors, each with a direct projection."""
