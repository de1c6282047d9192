"""The methods that take evidence."""
