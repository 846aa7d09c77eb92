"""A grid as equations: the AC and DC networks, their controls, and the one control loop."""
