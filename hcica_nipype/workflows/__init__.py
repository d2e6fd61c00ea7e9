"""Workflow factories."""
