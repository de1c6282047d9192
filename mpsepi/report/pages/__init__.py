"""The pages of the report: a module for each kind of result, and the parts that they share."""
