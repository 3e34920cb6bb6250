"""Solvers for C + Lᵀ W L, which Newton's steps and the derivative share."""
