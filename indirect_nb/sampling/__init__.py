"""Whom the rows stand for, and the noise that follows from it."""
