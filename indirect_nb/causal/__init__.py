"""The effect of a treatment, from a model of who got it and a model of the outcome."""
