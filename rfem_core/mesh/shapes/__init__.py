"""Domains that depend on the parameters."""
