"""Distributions held as tree tensor networks.

Every tensor has three legs, `[up, left, right]`. Tensor i below N belongs to node i, and its left leg is that node's
compartment. The others are junctions, at which the tree branches. A leg that leads nowhere has size 1.

           │                      │
         [ 0 ]── compartment      node 0
           │
         [ N ]                    a junction
         ╱   ╲
      [ 1 ] [ 2 ]

An MPS is such a tree without junctions, and the conventions of `state/mps/truncation.py` hold on every bond.
"""
