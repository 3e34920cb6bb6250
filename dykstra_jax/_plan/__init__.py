"""Every choice of algorithm, made from shapes and structure alone.

Each file makes one decision. Methods, the derivative and the loops obey them.
"""
