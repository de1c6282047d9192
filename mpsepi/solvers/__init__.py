"""One file a method, the error control, and the Run that they return."""
