"""The replacement decision: which samples a bounded node holds."""
