"""Trotter steps on a tree of tensors, for trees and for networks that are nearly trees."""
