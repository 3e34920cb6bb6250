"""The layout and labels of a point, and how the arrays of sets are fitted to them."""
