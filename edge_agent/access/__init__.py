"""Access control: certificates, roles and tokens."""
