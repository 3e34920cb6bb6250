"""Methods: each finds the multipliers of a `Problem`, and names no concrete set."""
