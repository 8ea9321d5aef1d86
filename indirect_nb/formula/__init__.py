"""R's formula language: its syntax, term algebra, evaluation and coding of factors.

Python formula libraries code interactions and name columns differently from R, and read ``^``
as Python does. The two engines must agree exactly, so R's rules are implemented here.
"""
