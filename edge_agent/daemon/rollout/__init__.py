"""Pushed policies: the desired policy of each node, and how it is put in force."""
