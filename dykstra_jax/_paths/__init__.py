"""The ways to a projection. Each claims x and multipliers, for the judge."""
