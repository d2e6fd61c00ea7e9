"""Nipype interfaces, one a stage."""
