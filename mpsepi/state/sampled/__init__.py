"""A distribution known through samples, whichever method drew them."""
