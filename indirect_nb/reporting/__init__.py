"""What is read off a finished fit: predictions, means, curves, tables and exports."""
