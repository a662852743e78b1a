"""Training the policy that keeps a value within its tolerance."""
