"""The general routes: a column's true values are integrated out of a likelihood, or drawn."""
