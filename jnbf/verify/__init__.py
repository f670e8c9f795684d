"""Proofs: bounds on a box, branch and bound, exact arithmetic, and the protocol of a verifier."""
