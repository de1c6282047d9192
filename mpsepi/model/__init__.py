"""What is simulated: the diagram, the network and the start."""
