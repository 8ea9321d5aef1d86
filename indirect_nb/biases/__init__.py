"""The mathematics of each kind of bias."""
