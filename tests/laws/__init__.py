"""Laws that every fit, design, bridge and operation must obey; see docs/architecture.md."""
