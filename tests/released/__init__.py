"""What released commits offered, and the code that records it."""
