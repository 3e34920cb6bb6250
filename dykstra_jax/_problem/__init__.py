"""The one form that methods see, and the verdicts on it."""
