"""The implicit derivative rule, and its linear system."""
