"""Scenario files: a whole question in TOML."""
