"""The default method's path for small and tall polyhedra: a dual active set.

See Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
quadratic programs". It works in the user's coordinates, and factorises nothing. Every
array here has a last axis of lanes, one for each example.
"""
