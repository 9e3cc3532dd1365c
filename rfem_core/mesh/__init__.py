"""Domains and their meshes."""
