"""The compiled parts of the tree of tensors."""
