"""The indirect method: adjustment, the indirect likelihood, tests and model choice."""
