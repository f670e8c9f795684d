"""The mixed-integer verifier: the encoding, the search over pieces, and the solvers' processes."""
