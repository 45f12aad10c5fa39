"""Speaks HTTP: routes, access, and bodies in and out."""
