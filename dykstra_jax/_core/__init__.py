"""Newton's method and its starts, which always compute in float64."""
