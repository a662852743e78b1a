"""A node's gRPC and HTTP servers."""
