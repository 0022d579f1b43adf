"""Starts servers on loopback, and talks to them."""
