"""Who may do what: certificates, roles and tokens."""
