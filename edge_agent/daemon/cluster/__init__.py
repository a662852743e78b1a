"""The links to a node's parent, children and neighbours."""
