"""Simulated links: channel models, impairments, and the scenarios that draw pilots from them."""
