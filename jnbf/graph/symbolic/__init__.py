"""Symbolic tensors, on which `jnbf.graph.tracing` runs a function. Plain NumPy: nothing here knows JAX."""
