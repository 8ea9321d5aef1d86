"""A random intercept that the naive fit left out."""
