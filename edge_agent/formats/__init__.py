"""Readers and writers of files, tables, times and text."""
