"""Categories that are sometimes recorded wrongly."""
