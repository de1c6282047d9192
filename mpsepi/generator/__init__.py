"""The terms of the master equation, and all that derives from them."""
