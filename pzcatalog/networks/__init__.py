"""Small neural networks: training them, and running them in a kernel."""
