"""Requests to origins and to other edges."""
