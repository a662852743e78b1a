"""Answering readers."""
