"""Solvers for the linear systems that the finish and the derivative share."""
