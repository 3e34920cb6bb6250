"""The linear solvers that the finish and the derivative share."""
